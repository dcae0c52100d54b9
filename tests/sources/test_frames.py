import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk


@pytest.fixture
def frame(blobs):
    return pd.DataFrame(blobs[0], columns=list("edcba"), index=np.arange(6000) * 2)


def test_columns_are_matched_by_name_and_left_out_by_name(frame):
    with pytest.warns(dsk.SketchWarning) as caught:
        sketch = dsk.sketch(frame.assign(note="x", empty=np.nan), 4)
    assert ["'note'" in str(caught[0].message), "'empty'" in str(caught[1].message)] == [True] * 2
    other = dd.from_pandas(frame[list("abcde")].assign(empty=1.0), npartitions=4)
    with pytest.warns(dsk.SketchWarning, match="Left out 1 column"):
        assert dsk.sketch(other, features=sketch.features) == sketch
    with pytest.raises(ValueError, match="lacks columns.*'e'"):
        dsk.sketch(frame.drop(columns="e"), features=sketch.features)


def test_named_weights_and_groups(frame):
    table = frame.assign(w=np.arange(6000) % 3, g=np.where(np.arange(6000) < 10, None, "x"))
    with pytest.warns(dsk.SketchWarning, match="Skipped 10 of"):
        groups = dsk.sketch(table, 4, weights="w", by="g")
    kept = table[10:]
    assert groups == {"x": dsk.sketch(kept, features=groups["x"].features, weights=kept.w)}


def test_results_keep_the_index(frame):
    model = dsk.KMeans(4, random_state=0).fit(frame.astype("Float64"))
    labels = model.predict(frame)
    assert labels.index.equals(frame.index)
    assert list(model.feature_names_in_) == list("edcba")
    lazy = dd.from_pandas(frame, npartitions=3)
    pd.testing.assert_series_equal(model.predict(lazy).compute(), labels)
    pd.testing.assert_frame_equal(model.transform(lazy).compute(), model.transform(frame))


def test_parquet_parts_line_up_with_their_weights_and_index(frame, tmp_path):
    table = frame.assign(w=np.arange(6000) % 3 + 1.0)
    dd.from_pandas(table, npartitions=12).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    model = dsk.KMeans(4, random_state=0).fit(frame[["a", "b"]], weights=table.w)
    assert dsk.sketch(lazy, features=model.sketch_.features, weights="w") == model.sketch_
    pd.testing.assert_series_equal(model.predict(lazy).compute(), model.predict(frame))


def test_lazy_frames_pass_from_one_estimator_to_the_next(frame):
    lazy = dd.from_pandas(frame, npartitions=3)
    scores = dsk.PCA(3).fit_transform(lazy)
    labels = dsk.KMeans(4, random_state=0).fit_predict(scores).compute()
    assert labels.index.equals(frame.index)
    np.testing.assert_allclose(labels.value_counts(), 1500, rtol=0.1)
