"""Warnings for terms, and for earlier steps, that leave a release with no real guarantee."""

import numpy as np
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler

import dask_sketch as dsk

pytestmark = pytest.mark.filterwarnings("error:.*(protects nothing|guarantee does not hold)")

PRIVACY = dsk.Privacy(5.0, 1e-6, bounds=(-20, 20))
ROWS = np.log1p(np.random.default_rng(0).poisson(3, size=(2000, 6)))


@pytest.mark.parametrize(("epsilon", "delta", "name"), [(50, 0, "epsilon"), (1, 0.01, "delta")])
def test_terms_that_protect_nothing_warn_once(epsilon, delta, name):
    with pytest.warns(dsk.SketchWarning, match=f"{name}=.* protects nothing") as caught:
        dsk.scan(ROWS, 1, privacy=dsk.Privacy(epsilon, delta, bounds=(0, 9)))
    assert len(caught) == 1 and caught[0].filename == __file__
    dsk.Privacy(20, 1e-3)


@pytest.mark.parametrize(
    "step",
    [dsk.VariableFeatures(3), dsk.PCA(3), dsk.RandomFourier(4, gamma=1.0), StandardScaler()],
    ids=repr,
)
def test_a_step_fitted_without_privacy_is_named(step):
    private = dsk.PCA(1, privacy=PRIVACY)
    for pipeline in (
        make_pipeline(step, Normalizer(), private),
        make_pipeline(step, make_pipeline(private), dsk.KMeans(1)),
    ):
        with pytest.warns(dsk.SketchWarning, match=f"from {type(step).__name__}, fitted") as caught:
            pipeline.fit(ROWS)
        assert sum("guarantee" in str(warning.message) for warning in caught) == 1


def test_so_are_chosen_genes_outside_a_pipeline():
    step = dsk.VariableFeatures(3)
    for chosen in (step.fit_transform(ROWS), step.fit(ROWS).transform(ROWS)):
        with pytest.warns(dsk.SketchWarning, match="from VariableFeatures, fitted"):
            dsk.PCA(1, privacy=PRIVACY).fit(chosen)
    public = ROWS[:500]
    dsk.PCA(1, privacy=PRIVACY).fit(step.fit(public).transform(ROWS))


def test_steps_that_learn_nothing_from_the_private_rows_pass():
    public = FrozenEstimator(StandardScaler().fit(ROWS[:50]))
    steps = dsk.LogNormalizer(), FunctionTransformer(np.sqrt), public, "passthrough"
    steps += dsk.RandomProjection(4), dsk.PCA(3, privacy=PRIVACY), dsk.PCA(2, privacy=PRIVACY)
    assert make_pipeline(*steps, StandardScaler()).fit_transform(ROWS).shape == (2000, 2)
