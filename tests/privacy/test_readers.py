"""What a reader decides from the rows is harmless under privacy, or is warned of."""

import numpy as np
import pandas as pd
import pytest

import dask_sketch as dsk

FAINT = 1e9  # an ε at which the noise is too small to see


def count(data, **options):
    limits = {"max_rows": 1} if "person" in options else {}
    limits |= {"max_weight": 1} if "weights" in options else {}
    privacy = dsk.Privacy(FAINT, bounds=(0, 9), **limits)
    return dsk.sketch(data, 1, kind="covariance", privacy=privacy, **options).n_samples


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("odd", [[], [None]])
def test_a_missing_id_in_an_anndata_merges_no_persons(categorical, odd, tmp_path):
    anndata = pytest.importorskip("anndata")

    def annotated(ids, name):
        who = pd.array(ids, "Int64")
        if categorical:
            who = pd.Categorical(who.astype(object), pd.Index([i for i in ids if i]))
        obs = pd.DataFrame({"who": who}, [f"{name}{at}" for at in range(len(ids))])
        data = anndata.AnnData(np.ones((len(ids), 2)), obs)
        data.write_h5ad(tmp_path / f"{name}.h5ad")
        return data

    long = [2**62 + i for i in range(50)]
    for data in (annotated([*long, *odd], "a"), tmp_path / "a.h5ad"):
        assert count(data, person="who") == count(data, weights="who") == 50
    annotated(long, "b"), annotated([1, 2, *odd], "c")
    assert count([tmp_path / "b.h5ad", tmp_path / "c.h5ad"], person="who") == 52
