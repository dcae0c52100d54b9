import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from sklearn.decomposition import PCA as Reference
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import dask_sketch as dsk

anndata = pytest.importorskip("anndata")
pytestmark = pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")

N, D = 600, 200
GENES, CELLS = np.array([f"g{j}" for j in range(D)]), [f"c{i}" for i in range(N)]


def make_counts():
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-2.5, 1.5, D) * rng.lognormal(0, 0.8, (4, D))
    counts = rng.poisson(rates[rng.integers(4, size=N)] * rng.lognormal(0, 0.4, (N, 1)))
    counts[7], counts[:, 5] = 0, 0  # an empty droplet, and a gene that is never seen
    counts[:, 9] = 0
    counts[301, 9] = 70  # a gene that no pilot would see
    return counts.astype(np.float64)


COUNTS = make_counts()
LOGGED = np.log1p(COUNTS / np.maximum(COUNTS.sum(axis=1, keepdims=True), 1) * 1e4)


def annotated(values):
    obs = pd.DataFrame({"donor": ["a", "b"] * (N // 2)}, CELLS)
    return anndata.AnnData(values, obs, pd.DataFrame(index=GENES))


def dense(result):
    result = result.compute() if hasattr(result, "compute") else result
    return result.toarray() if scipy.sparse.issparse(result) else np.asarray(result)


def steps(**options):
    pca = dsk.PCA(4, standardize=True, clip=3, **options)
    return make_pipeline(dsk.LogNormalizer(), dsk.VariableFeatures(40), pca)


def clipped_scores(rows, clip, k):
    deviations = np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
    scaled = np.clip((rows - rows.mean(axis=0)) / deviations, -clip, clip)
    reference = Reference(k, svd_solver="full").fit(scaled)
    return reference, reference.transform(scaled)


CONTAINERS = {
    "numpy": lambda: COUNTS.astype(np.uint8),
    "csr": lambda: scipy.sparse.csr_matrix(COUNTS),
    "csc": lambda: scipy.sparse.csc_array(COUNTS),
    "dask": lambda: da.from_array(COUNTS, (250, 70)),
    "dask csr": lambda: da.from_array(scipy.sparse.csr_array(COUNTS), (250, D), asarray=False),
    "frame": lambda: pd.DataFrame(COUNTS, CELLS, GENES),
    "cube": lambda: xr.DataArray(COUNTS, {"cell": CELLS, "gene": GENES}).chunk(cell=250),
    "grid": lambda: xr.DataArray(COUNTS.reshape(N, 20, 10)),
    "anndata": lambda: annotated(scipy.sparse.csr_matrix(COUNTS)),
    "dense anndata": lambda: annotated(COUNTS),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_steps_match_numpy_in_every_container(name):
    data, pipeline = CONTAINERS[name](), steps()
    scores = pipeline.fit_transform(data)
    logged, chosen = pipeline[0].transform(data), pipeline[:2].transform(data)
    support = pipeline[1].get_support()
    np.testing.assert_allclose(dense(logged), LOGGED, atol=1e-12)
    np.testing.assert_allclose(dense(chosen), LOGGED[:, support], atol=1e-12)
    assert hasattr(getattr(chosen, "data", chosen), "dask") == (name == "cube") or "dask" in name
    if "cs" in name or name == "anndata":
        assert scipy.sparse.issparse(chosen.compute() if "dask" in name else chosen)
    if name in ("frame", "cube", "anndata", "dense anndata"):
        assert pipeline[1].get_feature_names_out().tolist() == GENES[support].tolist()
        loadings = pipeline[2].to_xarray()["components"]
        assert loadings[loadings.dims[1]].values.tolist() == GENES[support].tolist()
    reference, expected = clipped_scores(LOGGED[:, support], 3, 4)
    np.testing.assert_allclose(pipeline[2].explained_variance_, reference.explained_variance_, 1e-5)
    np.testing.assert_allclose(dense(scores), expected, atol=1e-3)


def test_the_genes_and_components_are_scanpys():
    scanpy = pytest.importorskip("scanpy")
    adata = annotated(COUNTS.copy())
    pipeline = steps().fit(annotated(scipy.sparse.csr_matrix(COUNTS)))
    with pytest.warns(UserWarning, match="zero counts"):
        scanpy.pp.normalize_total(adata, target_sum=1e4)
    scanpy.pp.log1p(adata)
    scanpy.pp.highly_variable_genes(adata, n_top_genes=40)
    np.testing.assert_allclose(pipeline[1].scores_, adata.var["dispersions_norm"], atol=1e-5)
    np.testing.assert_array_equal(pipeline[1].support_, adata.var["highly_variable"])


def test_dispersion_is_judged_among_columns_of_like_mean(rng):
    means = np.repeat([1.0, 50.0], 30)
    values = rng.poisson(means, (2000, 60)).astype(float)
    values[:, 30:] = rng.gamma(5, 10, (2000, 30))  # far more dispersed, but all alike
    values[:, 3] *= 2 * rng.integers(2, size=2000)
    values[:, 40] = rng.gamma(2, 25, 2000)
    model = dsk.VariableFeatures(2).fit(np.log1p(values))
    assert model.get_support(indices=True).tolist() == [3, 40]
    expected = np.log(values.var(axis=0, ddof=1) / values.mean(axis=0))
    np.testing.assert_allclose(model.dispersions_, expected, atol=1e-9)


@pytest.mark.parametrize("by_hand", [False, True])
def test_the_fit_and_the_scores_take_three_reads(by_hand):
    reads = []

    def read(chunk):
        reads.append(len(chunk))
        return scipy.sparse.csr_array(chunk)

    data = da.from_array(COUNTS, (20, D)).map_blocks(read, meta=scipy.sparse.csr_array((0, 0)))
    if by_hand:
        logged = dsk.LogNormalizer().fit(data).transform(data)
        assert not reads
        chosen = dsk.VariableFeatures(40).fit(logged).transform(logged)
        steps()[2].fit(chosen).transform(chosen).compute()
    else:
        steps().fit_transform(data).compute()
    assert sum(reads) == 3 * N


def test_moments_are_not_reused_for_other_rows_or_weights():
    logged = da.from_array(LOGGED, (250, D))
    genes = dsk.VariableFeatures(40).fit(logged)
    rows, half = LOGGED[:300, genes.support_], np.arange(N) < 300
    expected = clipped_scores(rows, 3, 4)[0].explained_variance_ratio_
    for model in (
        steps()[2].fit(genes.transform(logged[:300])),
        steps()[2].fit(genes.transform(logged), sample_weight=half),
    ):
        np.testing.assert_allclose(model.explained_variance_ratio_, expected, 1e-5)


@pytest.mark.parametrize("sparse", [False, True])
def test_clip_bounds_both_sides_even_where_zero_is_far_out(rng, sparse):
    rows = rng.standard_t(2, (500, 70)) * (rng.random((500, 70)) < 0.05)
    rows[:, :2] = rng.normal([50, -50], 1, (500, 2)) * (rng.random((500, 2)) > 0.01)
    data = scipy.sparse.csr_array(rows) if sparse else rows
    model = dsk.PCA(3, standardize=True, clip=4).fit(data)
    np.testing.assert_allclose(model.transform(data), clipped_scores(rows, 4, 3)[1], atol=1e-3)


def test_clip_keeps_masks_and_gaps(rng):
    rows = rng.standard_t(3, (200, 6))
    rows[:, 0] = np.nan
    cube = xr.DataArray(rows.reshape(200, 2, 3))
    model = dsk.PCA(2, standardize=True, clip=2).fit(cube)
    np.testing.assert_allclose(
        model.transform(cube), clipped_scores(rows[:, 1:], 2, 2)[1], atol=1e-4
    )
    cube[3, 1, 1] = np.inf
    assert np.isnan(model.transform(cube)[3]).all()


def test_saved_steps_match_genes_by_name_and_keep_the_cells(tmp_path):
    adata = annotated(scipy.sparse.csr_matrix(COUNTS, dtype=np.float32))
    adata.write_h5ad(tmp_path / "cells.h5ad")
    pipeline = steps().fit(tmp_path / "cells.h5ad")
    result = adata[:, ::-1].copy()
    for number, step in enumerate(pipeline):
        step.save(tmp_path / f"{number}.zarr")
        loaded = dsk.load(tmp_path / f"{number}.zarr")
        assert loaded.get_params() == step.get_params()
        result = loaded.transform(result)
    xr.testing.assert_allclose(result, pipeline.transform(tmp_path / "cells.h5ad"), atol=1e-4)
    assert result["obs"].values.tolist() == CELLS
    means = dsk.scan(pipeline[:2].transform(adata), 2, by="donor").describe()["mean"]
    np.testing.assert_allclose(
        means.sel(group="b"), LOGGED[1::2, pipeline[1].support_].mean(0), 1e-5
    )


@pytest.mark.parametrize("options", [{}, {"standardize": True, "clip": 5}])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_raw_counts_get_a_warning_from_pca(layout, options):
    with pytest.warns(dsk.SketchWarning, match="raw counts.*LogNormalizer") as caught:
        dsk.PCA(2, **options).fit(annotated(layout(COUNTS)))
    assert len(caught) == 1
    for quiet in annotated(layout(LOGGED)), annotated(layout(np.sign(COUNTS))), layout(COUNTS):
        dsk.PCA(2, **options).fit(quiet)


def test_bad_input_is_named():
    scan = dsk.scan(LOGGED[:, :8], 2)
    for model in steps():
        with pytest.raises((TypeError, ValueError), match="scan"):
            model.fit(scan)
    with pytest.raises(ValueError, match="Negative values"):
        dsk.LogNormalizer().fit_transform(scipy.sparse.csr_array(-COUNTS))
    with pytest.warns(dsk.SketchWarning, match="look raw"):
        dsk.VariableFeatures(5).fit(COUNTS)
    with pytest.warns(dsk.SketchWarning, match="only 7 columns vary"):
        dsk.VariableFeatures(20).fit(LOGGED[:, :8])
    with pytest.raises(ValueError, match="standardize=True"):
        dsk.PCA(2, clip=3).fit(LOGGED)
    with pytest.raises(ValueError, match="clip must"):
        dsk.PCA(2, standardize=True, clip=0).fit(LOGGED)
    with pytest.raises(ValueError, match="privacy"):
        steps(privacy=dsk.Privacy(1.0, bounds=(0, 10)))[2].fit(LOGGED)
    with pytest.raises(ValueError, match="partial_fit"):
        steps()[2].partial_fit(LOGGED)


@pytest.mark.parametrize("model", [dsk.LogNormalizer(), dsk.VariableFeatures(2)], ids=repr)
def test_scikit_learn_checks(model):
    excused = {"check_positive_only_tag_during_fit": "fit reads no row, so transform refuses them"}
    excused["check_fit_non_negative"] = excused["check_positive_only_tag_during_fit"]
    with warnings.catch_warnings(action="ignore"):  # the checks' rows are not counts
        checks = check_estimator(model, expected_failed_checks=excused, on_fail=None)
    assert [(c["check_name"], c["exception"]) for c in checks if c["status"] == "failed"] == []
