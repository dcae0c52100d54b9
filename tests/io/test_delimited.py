import gzip
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dask_sketch as dsk
from dask_sketch.io.tables import common as tables
from dask_sketch.io.text.numerals import to_number

ROWS = [
    (-1.5, 1200.25, "Shop 1"),
    (2.25, 3.0, "Café 2"),
    (0.5, 45000.5, "NA"),
    (4.0, 7.0, "Shop 3"),
]
CLEAN = "x,y,name\n" + "".join(f"{x},{y},{name}\n" for x, y, name in ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaced": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("45000", "45.000"),
    "thousands spaces": EUROPEAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Sales, by shop\n\n" + CLEAN,
    "padded details": "Report,,\nRows:,4,\n,,\n" + CLEAN,
    "group names": "size,size,\n" + CLEAN,
    "units": CLEAN.replace("name\n", "name\nm,-,\n"),
    "comment mark": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("Shop 1\n", "Shop 1\n\n,,\n  \n") + ",,\n\n",
    "last separator": CLEAN.replace("\n", ",\n"),
    "last separator in rows": CLEAN.replace("\n", ",\n").replace("name,", "name"),
    "totals": CLEAN + "5.25,46210.75,Total\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "accountant's minus": CLEAN.replace("-1.5", "(1.5)"),
}


@pytest.fixture
def opened(tmp_path):
    """Saves and opens a table. Gives the frame and the text of its warnings."""

    def run(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frame = dsk.open_data(path, **options)
            frame = frame if isinstance(frame, pd.DataFrame) else frame.compute()
        return frame, "\n".join(str(warning.message) for warning in caught)

    return run


def rows_of(frame):
    return list(frame.itertuples(index=False, name=None))


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_table(opened, form):
    frame, _ = opened(SAME[form])
    assert list(frame.columns) == ["x", "y", "name"]
    assert rows_of(frame) == ROWS


def test_a_clean_table_gives_no_warning_and_a_guess_does(opened):
    assert opened(CLEAN)[1] == ""
    assert "cp1252" in opened(SAME["code page"])[1]
    assert "line 2" in opened(SAME["units"])[1]
    frame, said = opened("x,город\n1,Омск\n".encode("koi8-r"), encoding="koi8-r")
    assert (frame["город"][0], said) == ("Омск", "")


def test_compressed_tables(opened, tmp_path):
    assert rows_of(opened(gzip.compress(CLEAN.encode()), "TABLE.CSV.GZ")[0]) == ROWS
    with zipfile.ZipFile(tmp_path / "t.csv.zip", "w") as archive:
        archive.writestr("t.csv", CLEAN)
    assert rows_of(dsk.open_data(tmp_path / "t.csv.zip")) == ROWS
    with pytest.raises(ValueError, match="damaged"):
        opened(gzip.compress(CLEAN.encode())[:-12], "cut.csv.gz")


@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
@pytest.mark.parametrize("header", ["", "a b c", "made by a model run"])
def test_numpy_text_files(tmp_path, rng, separator, header):
    values = rng.normal(size=(9, 3))
    np.savetxt(tmp_path / "x.txt", values, delimiter=separator, header=header)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(dsk.open_data(tmp_path / "x.txt"), values, rtol=1e-14)


def test_headers_that_are_absent_or_numbers(opened):
    frame, said = opened("1,,\n4,5,6\n7,8,9\n")
    assert len(frame) == 3 and "header=True" in said
    assert len(opened("2019,2020\n4,5\n7,8\n", header=True)[0]) == 2
    assert list(opened("land,2019,2020\n1,4,5\n2,7,8\n")[0].columns) == ["land", "2019", "2020"]
    frame, said = opened("0,1,2\n4,5,6\n7,8,9\n")
    assert len(frame) == 2 and "header=False" in said
    assert len(opened("0,1,2\n4,5,6\n7,8,9\n", header=False)[0]) == 3


@pytest.mark.parametrize("header", [",a,b", "a,b"])
def test_the_row_names_of_pandas_and_r_are_not_data(opened, header):
    frame, _ = opened(f"{header}\n1,0.5,7\n2,1.5,8\n3,2.5,9\n")
    assert rows_of(frame.select_dtypes("number")) == [(0.5, 7), (1.5, 8), (2.5, 9)]


def test_a_stray_cell_is_named_and_the_column_kept(opened):
    text = "a,b\n1,2\n3,4\n5,about 6\n7,#DIV/0!\n9,10\n"
    frame, said = opened(text)
    np.testing.assert_array_equal(frame["b"], [2, 4, np.nan, np.nan, 10])
    assert "'b'" in said and "'about 6' in row 3" in said
    assert opened(text, private=True, columns=["a", "b"])[1] == ""


def test_a_column_of_codes_stays_text_and_says_why(opened):
    frame, said = opened("a,ticket\n1,100\n2,200\n3,A/5\n4,PC 17\n5,300\n")
    assert frame["ticket"].tolist() == ["100", "200", "A/5", "PC 17", "300"]
    assert "'ticket'" in said and "read as text" in said


def test_an_empty_column_costs_no_rows(opened):
    frame, _ = opened("a,b,c\n1,,2\n3,,5\n6,,7\n")
    with pytest.warns(dsk.SketchWarning, match="Left out.*'b'"):
        assert dsk.sketch(frame, 1).n_samples == 3


def test_a_row_of_nan_keeps_its_place(opened):
    assert len(opened("a,b\n1,2\nNaN,NaN\n3,4\n")[0]) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,234;5\n2,500;6\n", "'1,234'.*decimal="),
        ("a;b\n1.234;5\n2.500;6\n", "'1.234'.*decimal="),
        ("a\n1,5\n2,25\n", "line 2 .*separator="),
        ("a,b\n1,2\n3,4,5,6\n7,8\n9,9\n", "line 3 has more"),
        ("a,b\n1,2,3\n3,4\n7,8\n9,9\n", "more than the 2 cells"),
        ("a,b\n1,2,3,4\n3,4\n7,8\n9,9\n", "more than the 2 cells"),
        ("a,b\n1.5,2,3\n1.5,4,5\n", "2 names"),
        ('a,b\n1,x\n2,y\n3,"z\n', "quote"),
        ("", "empty"),
        ("\n\n", "empty"),
        (bytes(range(256)) * 4, "not text"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(opened, content, message):
    with pytest.raises(ValueError, match=message):
        opened(content)


def test_options_settle_what_is_ambiguous(opened):
    assert opened("a;b\n1,234;5\n2,500;6\n", decimal=",")[0]["a"].tolist() == [1.234, 2.5]
    assert opened("a;b\n1,234;5\n2,500;6\n", decimal=".")[0]["a"].tolist() == [1234, 2500]
    assert opened("a\n1,5\n2,25\n", separator=";")[0]["a"].tolist() == [1.5, 2.25]


def test_columns_are_chosen_by_name_whatever_their_case(opened):
    frame, _ = opened("Mean Age,b\n1,2\n3,4\n", columns=["b", "mean_age"])
    assert list(frame.columns) == ["b", "mean_age"] and rows_of(frame) == [(2, 1), (4, 3)]
    with pytest.raises(ValueError, match=r"no column 'z'.*'x', 'y', 'name'"):
        opened(CLEAN, columns=["z"])
    with pytest.raises(ValueError, match="--columns"):
        opened(CLEAN, var="x")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["plain", "title", "gzip", "utf-16", "line breaks", "old mac"])
@pytest.mark.parametrize("part_bytes", [701, 1024])
def test_a_large_table_is_read_in_parts(opened, monkeypatch, rng, tmp_path, form, part_bytes):
    monkeypatch.setattr(tables, "LOADED_BYTES", part_bytes)
    note = "two\nlines" if form == "line breaks" else "é"
    table = pd.DataFrame({"a": np.arange(300.0), "b": rng.normal(size=300).round(4), "c": note})
    text = table.to_csv(index=False).replace("\n250.0,", "\noops,")
    table.loc[250, "a"] = np.nan
    content = {
        "title": ("A title\r\n\r\n" + text.replace("\n", "\r\n")).encode("utf-8-sig"),
        "gzip": gzip.compress(text.encode()),
        "utf-16": text.encode("utf-16"),
        "old mac": text.replace("\n", "\r"),
    }.get(form, text)
    name = "t.csv.gz" if form == "gzip" else "t.csv"
    frame, said = opened(content, name)
    np.testing.assert_array_equal(frame[["a", "b"]], table[["a", "b"]])
    assert set(frame["c"]) == {note} and "'oops'" in said
    with warnings.catch_warnings(action="ignore"):
        lazy = dsk.open_data(tmp_path / name)
        assert lazy.npartitions > 2 and dsk.sketch(lazy, 2).n_samples == 299


def test_a_late_decimal_comma_is_not_guessed(opened):
    with pytest.raises(ValueError, match="decimal="):
        opened("a;b\n" + "1;2\n" * 600 + "1,234;2\n")


@given(st.floats(-1e12, 1e12))
def test_numbers_survive_any_spelling(value):
    grouped = f"{value:,.4f}"
    expected = float(f"{value:.4f}")
    assert to_number(grouped, ".") == expected
    assert to_number(grouped.translate(str.maketrans(",.", ".,")), ",") == expected
    assert to_number(f"{value:e}", ".") == float(f"{value:e}")


@pytest.mark.parametrize("cell", ["1,23", "12 kg", "10²", "1.2.3", "2024-01-02", "--1", "1_000"])
def test_near_numbers_are_not_numbers(cell):
    assert to_number(cell, ".") is None
