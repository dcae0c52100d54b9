import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk
from dask_sketch.io.inputs import opened


def refuse():
    raise PermissionError("refused")


def test_data_that_needs_no_opening_passes_through():
    for data in (np.ones((3, 2)), pd.DataFrame({"a": [1]}), [[1, 2]], []):
        assert opened(data, before_reading=refuse) is data


def test_data_can_be_refused_before_its_path_is_looked_at(tmp_path):
    with pytest.raises(PermissionError, match="refused"):
        opened(tmp_path / "absent.csv", before_reading=refuse)


def test_a_saved_file_is_loaded_only_where_it_is_allowed(tmp_path, rng):
    dsk.sketch(rng.normal(size=(200, 2)), k=2).save(path := tmp_path / "s.zarr")
    assert opened(path, allow_saved=True, before_reading=refuse).n_samples == 200
    with pytest.raises(ValueError, match="has no rows"):
        opened(path)


def test_ids_beside_vectors_become_the_index_unless_that_is_declined(tmp_path):
    table = pd.DataFrame({"id": ["a", "b"], "embedding": [[1.0, 2.0], [3.0, 4.0]]})
    table.to_parquet(path := tmp_path / "t.parquet")
    assert list(opened(path).index) == ["a", "b"]
    assert list(opened(path, keep_ids=False).index) == [0, 1]
    assert "id" in opened(path, private=True).columns
