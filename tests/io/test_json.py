"""JSON arrays, and text among the numbers of a JSON file."""

import json

import dask
import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk
from dask_sketch.io.tables import common as tables

RECORDS = [{"name": f"é}}, {{{i}]", "a": i / 4, "b": i % 7} for i in range(40)]


@pytest.fixture(params=["loaded", "lazy"])
def path(request, monkeypatch, tmp_path):
    if request.param == "lazy":
        monkeypatch.setattr(tables, "LOADED_BYTES", 200)
    return tmp_path / "t.json"


def read(path):
    return dask.compute(dsk.open_data(path))[0]


@pytest.mark.parametrize(("indent", "encoding"), [(None, "utf-8"), (2, "utf-16")])
def test_an_array_of_objects_is_a_table(path, indent, encoding):
    text = json.dumps(RECORDS, indent=indent, ensure_ascii=False)
    path.write_text(text, encoding)
    assert read(path).to_dict("records") == RECORDS
    for damaged in (text[:-1], text[:-20], text[:-1] + ", 5]"):
        path.write_text(damaged, encoding)
        with pytest.raises(ValueError, match="neither another nor its end"):
            read(path)


def test_a_mark_for_a_gap_costs_a_row_and_not_the_column(path):
    last = {"name": "NA", "a": "n/a", "b": ""}
    path.write_text("\n".join(map(json.dumps, [*RECORDS, last])))
    found = read(path)
    assert found["name"].iloc[-1] == "NA"
    np.testing.assert_array_equal(found["a"], [*np.arange(40) / 4, np.nan])
    np.testing.assert_array_equal(found["b"], [*np.arange(40) % 7, np.nan])


def test_other_text_among_numbers_is_quoted(rng):
    table = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    model, dirty = dsk.PCA(1).fit(table), table.astype({"a": object})
    dirty.loc[150, "a"] = "about 5"
    with pytest.warns(dsk.SketchWarning, match="among its numbers, such as 'about 5'"):
        dsk.PCA(1).fit(dirty)
    with pytest.raises(ValueError, match=r"such as '\$5'.*schema="):
        model.transform(table.assign(a="$5"))
