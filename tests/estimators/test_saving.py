from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import dask_sketch as dsk
from dask_sketch import store


@pytest.mark.parametrize(
    ("name", "options", "method"),
    [
        ("KMeans", {"standardize": True}, "transform"),
        ("GaussianMixture", {"covariance_type": "full"}, "score_samples"),
        ("PCA", {"standardize": True}, "transform"),
        ("PCA", {}, "transform"),
    ],
)
def test_a_loaded_model_is_the_saved_one(tmp_path, blobs, name, options, method):
    table = pd.DataFrame(blobs[0], columns=list("abcde"))
    model = getattr(dsk, name)(4, random_state=0, **options).fit(table)
    model.save(tmp_path / "m.zarr")
    loaded = dsk.load(tmp_path / "m.zarr")
    assert type(loaded) is type(model) and loaded.get_params() == model.get_params()
    assert set(vars(loaded)) == set(vars(model)) - {"labels_"}
    assert loaded.sketch_ == model.sketch_ and loaded.residual_ == model.residual_
    assert getattr(loaded, method)(table[list("edcba")]).equals(getattr(model, method)(table))


def test_a_private_model_keeps_its_receipt_and_not_its_ledger(tmp_path, blobs):
    ledger = dsk.Ledger(tmp_path / "budget.json", 2.0, 1e-5)
    privacy = dsk.Privacy(1.0, 1e-6, bounds=(-5, 20), ledger=ledger)
    dsk.PCA(2, privacy=privacy).fit(blobs[0]).save(tmp_path / "m.zarr")
    loaded = dsk.load(tmp_path / "m.zarr")
    assert loaded.sketch_.privacy.epsilon == 1.0 and "not saved" in repr(loaded.privacy)
    assert "budget.json" not in (tmp_path / "m.zarr" / ".zattrs").read_text()


def test_unfitted_and_inconsistent_models_are_refused(tmp_path, blobs):
    with pytest.raises(NotFittedError):
        dsk.KMeans().save(tmp_path / "m.zarr")
    record = dsk.PCA(2).fit(blobs[0])._to_record()
    for wrong in (
        replace(record, attrs=record.attrs | {"estimator": "Popen"}),
        replace(record, arrays=record.arrays | {"components_": np.ones((2, 3))}),
    ):
        store.write(wrong, tmp_path / "m.zarr", overwrite=True)
        with pytest.raises(ValueError, match="damaged|upgrade"):
            dsk.load(tmp_path / "m.zarr")


def test_the_kept_file_still_opens():
    """It is PCA(1) of these rows."""
    rows = np.array([[0.0, 1], [2, 2], [4, 5], [6, 4]])
    model = dsk.load(Path(__file__).parents[1] / "saved" / "model.zarr")
    variances, directions = np.linalg.eigh(np.cov(rows.T))
    np.testing.assert_allclose(model.explained_variance_, variances[-1:], rtol=1e-5)
    expected = (rows - rows.mean(axis=0)) @ np.abs(directions[:, -1:])
    np.testing.assert_allclose(model.transform(rows), expected, atol=1e-4)
