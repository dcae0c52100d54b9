"""What a fitted model shows in a notebook."""

import pickle
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone

import dask_sketch as dsk
from dask_sketch import errors

pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")


def card(model):
    """The words of our part of the page, which stands before scikit-learn's style sheet."""
    page = model._repr_mimebundle_()["text/html"]
    ours, theirs = page.split("<style>", 1)
    assert type(model).__name__ in theirs
    return " ".join(unescape(re.sub("<[^>]+>", " ", ours)).split())


def test_clusters_are_listed_with_their_shares():
    rows = np.repeat([[0.0], [10.0]], [75, 25], axis=0)
    shown = card(dsk.KMeans(2, random_state=0).fit(rows))
    assert "not private Rows 100 Columns 1" in shown and shown.endswith("0 75.0% 1 25.0%")


def test_components_are_listed_with_their_variances(rng):
    rows = rng.normal(size=(500, 20)) * np.arange(20, 0, -1)
    variances = np.linalg.eigvalsh(np.cov(rows.T))
    shown = card(dsk.PCA(15).fit(rows))
    assert "the first 12 of 15" in shown
    assert f" 0 {variances[-1]:.4g} " in shown and f"{variances[-1] / variances.sum():.1%}" in shown


def test_a_model_that_is_not_fitted_shows_only_its_parameters(blobs):
    assert card(dsk.KMeans(2)) == card(clone(dsk.KMeans(2).fit(blobs[0]))) == ""
    with sklearn.config_context(display="text"):
        assert dsk.KMeans(2)._repr_mimebundle_() == {"text/plain": "KMeans(n_clusters=2)"}


def test_the_last_fits_warnings_are_shown_as_text_and_never_pickled(blobs):
    table = pd.DataFrame(blobs[0]).add_prefix("x")
    with pytest.warns(dsk.SketchWarning, match="<b>secret"):
        model = dsk.KMeans(4).fit(table.assign(**{"<b>secret": "text"}))
    assert "Warnings" in card(model) and "<b>secret" in card(model)
    assert b"secret" not in pickle.dumps(model)
    assert "secret" in card(model.partial_fit(table))
    assert "Warnings" not in card(model.fit(table))


def test_a_silenced_warning_is_not_recorded():
    with errors.recorded_warnings() as messages, pytest.warns(dsk.SketchWarning) as issued:
        with errors.silenced():
            errors.warn("from a trial")
        errors.warn("from the fit")
    assert messages == [str(one.message) for one in issued] == ["from the fit"]


def test_a_private_model_shows_its_receipt_also_after_loading(blobs, tmp_path, seeded_noise):
    model = dsk.PCA(2, privacy=dsk.Privacy(1.0, 1e-6, bounds=(-20, 20))).fit(blobs[0])
    model.save(tmp_path / "model.zarr")
    for shown in card(model), card(dsk.load(tmp_path / "model.zarr")):
        assert "private with ε = 1, δ = 1e-06 Rows about" in shown and "Privacy receipt" in shown
