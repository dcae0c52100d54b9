import numpy as np
import pytest
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main


def table(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return tmp_path / "t.csv"


def test_a_blank_row_does_not_show_in_a_public_count(tmp_path):
    privacy = dsk.Privacy(1.0, bounds=(0, 9), neighbors="replace")
    data = dsk.open_data(table(tmp_path, "a,b\n1,2\n,\n3,4\n"), columns=["a", "b"], private=True)
    assert dsk.sketch(data, 1, privacy=privacy).n_samples == 3


def test_a_row_never_becomes_the_names(tmp_path):
    with pytest.raises(ValueError, match="header=True or False") as refusal:
        dsk.sketch(table(tmp_path, "refused,31337\n1,2\n3,4\n"), privacy=dsk.Privacy(1.0, norm=9))
    assert "31337" not in str(refusal.value)


def test_overspending_is_refused_before_the_file_is_parsed(tmp_path):
    unreadable = table(tmp_path, "a,b\n" + "1,2\n" * 9 + "1,2,3,4\n")
    ledger = dsk.Ledger(tmp_path / "ledger.json", 0.5)
    privacy = dsk.Privacy(1.0, norm=1, ledger=ledger)
    with pytest.raises(dsk.BudgetExceeded):
        dsk.sketch(unreadable, privacy=privacy)
    with pytest.raises(dsk.BudgetExceeded):
        dsk.KMeans(2, privacy=privacy).fit(unreadable)
    flags = ["-k", "2", "-o", str(tmp_path / "o.zarr"), "--epsilon", "1", "--norm", "1"]
    for command in (["sketch"], ["fit", "kmeans"]):
        arguments = [*command, str(unreadable), *flags, "--ledger", ledger.path]
        assert "overspend" in CliRunner().invoke(main, arguments).stderr


def test_an_error_does_not_tell_the_count():
    with pytest.raises(ValueError, match="0 feature") as refusal:
        dsk.PCA(1, privacy=dsk.Privacy(1.0, norm=1)).fit(np.empty((4321, 0)))
    assert "4321" not in str(refusal.value)


def read_lines(path, content, **options):
    path.write_bytes(content)
    schema = {"age": float, "site": str}
    frame = dsk.open_data(path, schema=schema, private=True, header=False, separator=",", **options)
    return frame.age.fillna(-1).tolist()


@pytest.mark.parametrize(("encoding", "shift"), [("iso2022_jp", b"\x1b$B"), ("hz", b"~{")])
def test_an_escape_of_the_encoding_ends_with_its_line(tmp_path, encoding, shift):
    content = b"1,a" + shift + b"\n2,b\n3,c\n"
    assert read_lines(tmp_path / "t.csv", content, encoding=encoding) == [1, 2, 3]


def test_a_line_with_a_byte_order_mark_is_the_same_in_any_place(tmp_path):
    marked = "\ufeff2,b\n".encode()
    assert read_lines(tmp_path / "t.csv", marked) == [2]
    assert read_lines(tmp_path / "t.csv", b"1,a\n" + marked) == [1, 2]


def test_a_line_ending_that_only_the_rows_show_is_a_guess(tmp_path):
    with pytest.warns(dsk.SketchWarning, match="end of a line had to be guessed"):
        assert read_lines(tmp_path / "t.csv", b"1,a\r2,b\r") == [1, 2]


def test_the_shape_of_nested_lists_is_a_guess():
    with pytest.warns(dsk.SketchWarning, match="guessed"):
        dsk.sketch(np.ones((5, 2, 2)).tolist(), 1, privacy=dsk.Privacy(1.0, norm=1))
