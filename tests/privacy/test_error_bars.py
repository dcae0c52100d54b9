"""The errors of private centres and cluster sizes, against the exact means and shares."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dask_sketch as dsk
from tests.privacy.clustered import covered, loose_bounds, unequal_clusters

pytestmark = pytest.mark.usefixtures("seeded_noise")

ROWS, LABELS = unequal_clusters(6000, 3, 5, seed=3)
PRIVACY = dsk.Privacy(1.0, 1e-6, bounds=loose_bounds(ROWS))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cells", "fourier"])
def test_two_standard_errors_cover_the_exact_answer(kind):
    seeds = iter(range(30))

    def fit():
        seed = next(seeds)
        sketch = dsk.sketch(ROWS, 3, kind=kind, privacy=PRIVACY, random_state=seed)
        return dsk.KMeans(3, random_state=seed).fit(sketch)

    of_centers, of_shares = covered(fit, ROWS, LABELS, 30)
    assert 0.9 <= of_centers <= 0.99 and of_shares >= 0.87


def test_errors_are_saved_shown_and_dropped_by_an_exact_fit(tmp_path):
    table = pd.DataFrame(ROWS, columns=["<odd>", *"bcde"])
    model = dsk.KMeans(3, privacy=PRIVACY, random_state=0).fit(table)
    model.partial_fit(table)
    model.save(tmp_path / "model.zarr")
    found = dsk.load(tmp_path / "model.zarr").to_xarray()
    np.testing.assert_array_equal(found.cluster_center_errors, model.cluster_center_errors_)
    np.testing.assert_array_equal(found.weight_errors, model.weight_errors_)
    page = model._repr_html_()
    assert (
        f"± {model.cluster_center_errors_[0, 0]:.2g}" in page
        and "<odd>" not in page.partition("sk-container")[0]
    )
    assert len(dsk.plot.density(model, ax=Figure().subplots()).containers) == 1
    assert len(dsk.plot.components(model).axes[0].containers) == 3
    model.set_params(privacy=None).fit(table)
    assert not hasattr(model, "weight_errors_") and "weight_errors" not in model.to_xarray()


@pytest.mark.parametrize("form", ["grid", "variables", "many names"])
def test_every_drawing_of_centres_tells_of_the_noise(form):
    wide = np.tile(ROWS[:3000], 7)
    data = {
        "grid": xr.DataArray(wide.reshape(-1, 7, 5), dims=("time", "y", "x")),
        "variables": pd.DataFrame(ROWS, columns=list("abcde")).to_xarray(),
        "many names": pd.DataFrame(wide).add_prefix("gene"),
    }[form]
    model = dsk.KMeans(2, privacy=dsk.Privacy(5.0, 1e-6, bounds=(-50, 50))).fit(data)
    assert "privacy noise" in dsk.plot.components(model).get_supxlabel()


@pytest.mark.filterwarnings("ignore::dask_sketch.SketchWarning")
def test_centres_that_are_guesses_have_large_errors():
    model = dsk.KMeans(8, privacy=dsk.Privacy(0.3, bounds=(-50, 50))).fit(ROWS[:300])
    assert (model.cluster_center_errors_ > 0.5).all() and (model.weight_errors_ > 0.02).all()


def test_whole_numbers_are_found_within_bounds_that_are_not_whole(seeded_noise, rng):
    visits = rng.poisson(6, size=(20_000, 1))
    scan = dsk.scan(visits, 2, privacy=dsk.Privacy(1.0, 1e-6, bounds=(-0.3, 40.7)))
    assert scan.quantile([0.25, 0.5]).values.ravel().tolist() == [4, 6]
    edges = np.arange(0.9, 13)
    found = scan.histogram(0, edges)
    assert (abs(found - np.histogram(visits, edges)[0]) < 4 * found.error).all()
    assert found.error.max() < 60
