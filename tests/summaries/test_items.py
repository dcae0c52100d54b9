import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
import zarr

import dask_sketch as dsk

IDS = 2**60 + np.arange(40)  # all the same as float64
GAPPY = [*IDS.tolist(), None]
MASKED = np.ma.masked_array(np.r_[IDS, 0], np.arange(41) == 40)


def exact():
    return dsk.BloomFilter(1000, 1e-9)


@pytest.mark.parametrize(
    "data",
    [
        GAPPY,
        set(GAPPY),
        [*IDS, np.nan],
        MASKED,
        da.from_array(MASKED, 7),
        pa.array(GAPPY),
        pd.array(GAPPY, "Int64"),
        pd.Series(pd.array(GAPPY, "Int64")).astype("category"),
        dd.from_pandas(pd.Series(GAPPY, dtype="Int64"), 3),
    ],
    ids=lambda data: type(data).__name__,
)
def test_large_integers_with_gaps_stay_exact(data):
    assert dsk.DistinctCount().fit(data).estimate_ == 41
    seen = exact().fit(data)
    assert seen.contains(IDS).all() and np.nan in seen and 2**60 + 40 not in seen


def test_large_integers_beside_floats_stay_exact():
    frame = pd.DataFrame({"id": IDS, "x": 0.5})
    rows = [(int(i), 0.5) for i in IDS]
    for data in (frame, dd.from_pandas(frame, 3), frame.to_xarray(), pa.table(frame), rows):
        seen = exact().fit(data)
        assert seen.contains(rows).all()
        assert rows[0] in seen and seen.contains(rows[0]) is True
        assert (2**60 + 40, 0.5) not in seen


def test_a_dataset_of_numbers_text_and_dates():
    days = np.array(["2020-01-01", "2020-01-01", "2020-01-02"], "M8[ns]")
    frame = pd.DataFrame({"n": 1, "name": ["a", "a", "b"], "day": days})
    dataset = xr.Dataset({name: ("t", column.to_numpy()) for name, column in frame.items()})
    assert exact().fit(dataset).contains(frame).all()
    assert dsk.CountMin().fit(dataset).heavy_hitters(0.5)["value"][0] == (1, "a", days[0])


def test_text_is_the_same_in_every_container():
    words = ["pear", "", "naïve", None]
    series = pd.Series(words)
    seen = exact().fit(word for word in words)
    for same in (series, series.astype(object), series.astype("category"), pa.array(words)):
        assert seen.contains(same).all()
    assert seen.contains(np.array(["pear", "pea"])).tolist() == [True, False]
    assert seen.contains("pear") is True and "plum" not in seen


def test_answers_come_in_the_container_of_the_question(tmp_path):
    seen, asked = exact().fit(range(0, 12, 2)), np.arange(12)
    zarr.create_array(tmp_path / "x.zarr", data=asked, chunks=(5,))
    series = pd.Series(asked, asked + 100)
    dd.from_pandas(series.to_frame("x").assign(y="pad"), 4).to_parquet(tmp_path / "parts")
    cube = xr.DataArray(asked.reshape(3, 4), {"t": [5, 6, 7]}, ("t", "x"))
    lazy = [da.from_array(asked, ((5, 0, 7),)), tmp_path / "x.zarr", cube.chunk(t=1)]
    lazy += [dd.from_pandas(series, 3), dd.read_parquet(tmp_path / "parts")["x"]]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        answers = [seen.contains(values) for values in lazy]
    seen.fit([])  # too late to change them
    for answer in answers:
        np.testing.assert_array_equal(np.ravel(answer.compute()), asked % 2 == 0)
    assert seen.contains(series).index.equals(series.index)
    assert seen.contains(cube).t.equals(cube.t)
    assert seen.contains([]).shape == (0,)
    assert exact().fit([5]).contains(cube[1, 1]) is True


def test_columns_are_matched_by_name(tmp_path, rng):
    frame = pd.DataFrame({"a": [1, 2], "b": ["x", "y"], "c": pd.to_datetime([0, 1], utc=True)})
    cube = xr.DataArray(rng.normal(size=(5, 3, 3)), dims=("t", "y", "x"))
    for number, (data, turned) in enumerate([(frame, frame[["c", "a", "b"]]), (cube, cube.T)]):
        exact().fit(data).save(tmp_path / f"{number}")
        assert dsk.load(tmp_path / f"{number}").contains(turned).all()
    with pytest.raises(ValueError, match="Select or rename"):
        exact().fit(frame).contains(frame.rename(columns={"a": "z"}))
    with pytest.raises(ValueError, match="differently named or ordered"):
        exact().fit(frame) + exact().fit(frame[["c", "a", "b"]])
    assert dsk.DistinctCount().fit(cube, sample_dims=cube.dims).estimate_ == 45


def test_sparse_rows_are_their_dense_rows():
    assert exact().fit(scipy.sparse.eye_array(4)).contains(np.eye(5, 4)).tolist() == [1, 1, 1, 1, 0]


def test_bad_data_is_refused():
    with pytest.raises(ValueError, match="ravel"):
        exact().fit(np.eye(3)).contains(np.eye(4))
    with pytest.raises(ValueError, match="use a list"):
        exact().fit("pear")
    with pytest.raises(TypeError, match="Put it in a list"):
        exact().fit(3)
    with pytest.raises(TypeError, match="rows of one length"):
        exact().fit([(1, 2), (3,)])
    with pytest.raises(ValueError, match="no columns"):
        exact().fit(np.empty((3, 0)))
