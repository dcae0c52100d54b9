"""Files that a release wrote. They must open in every later one, so never write them again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dask_sketch as dsk
from dask_sketch import store
from dask_sketch.store import kinds

SAVED = Path(__file__).with_name("saved")
ROWS = np.sin(np.arange(40 * 70.0).reshape(40, 70) ** 2) + np.arange(70)


def angles(features, rows):
    return (rows - features.center) @ features.matrix()


@pytest.mark.parametrize(("name", "d"), [("fourier", 70), ("dense", 3), ("fastfood", 20)])
def test_fourier_sketches(name, d):
    sketch, rows = dsk.load(SAVED / f"{name}.zarr"), ROWS[:, :d]
    assert sketch.n_samples == 40
    expected = np.exp(1j * angles(sketch.features, rows)).mean(axis=0)
    np.testing.assert_allclose(sketch.values, expected, atol=1e-5)
    both = sketch + dsk.sketch(rows, features=sketch.features)
    np.testing.assert_allclose(both.values, expected, atol=1e-5)
    np.testing.assert_allclose(
        dsk.KMeans(1).fit(sketch).cluster_centers_[0], rows.mean(0), atol=1e-5
    )


def test_a_saved_sketch_can_still_be_updated():
    longer = np.vstack([ROWS, ROWS[:7] + 1])[:, :3]
    updated = dsk.update(SAVED / "dense.zarr", longer)
    expected = np.exp(1j * angles(updated.features, longer)).mean(axis=0)
    np.testing.assert_allclose(updated.values, expected, atol=1e-5)


def test_a_quantized_sketch_and_its_map_alone():
    sketch, features = (dsk.load(SAVED / f"{name}.zarr") for name in ("quantized", "features"))
    assert features == sketch.features
    waves = np.exp(1j * (angles(features, ROWS[:, :10]) + features.dither))
    expected = (np.sign(waves.real) + 1j * np.sign(waves.imag)).mean(axis=0) / np.sqrt(2)
    np.testing.assert_allclose(sketch.values, expected, atol=1e-9)


def test_a_pairwise_sketch():
    sketch, rows = (
        dsk.load(SAVED / "pairwise.zarr"),
        np.where(np.arange(160).reshape(40, 4) % 7, ROWS[:, :4], np.nan),
    )
    assert sketch == dsk.sketch(rows, features=sketch.features)
    np.testing.assert_allclose(dsk.PCA(1).fit(sketch).mean_, np.nanmean(rows, axis=0), atol=1e-5)


def test_a_scan():
    scan, rows = dsk.load(SAVED / "scan.zarr"), ROWS[:, :3]
    np.testing.assert_allclose(scan.describe()["mean"], [rows[::2].mean(0), rows[1::2].mean(0)])
    np.testing.assert_allclose(scan.quantile(0.5)[0], np.median(rows[::2], axis=0))
    np.testing.assert_array_equal(found := scan.rows(10), rows[found.position])
    assert scan.counts("site")[0].to_dict() == {"north": 10, "south": 10}
    np.testing.assert_allclose(dsk.PCA(1).fit(scan).mean_, rows.mean(axis=0), atol=1e-5)


def test_a_private_scan():
    scan = dsk.load(SAVED / "private-scan.zarr")
    assert scan.privacy.epsilon == 1e6
    np.testing.assert_allclose(scan.describe()["mean"][0], ROWS[:, 0].mean(), atol=0.1)
    assert scan.counts("site").to_dict() == {"north": 20, "other": 20}


def test_an_index_of_neighbours():
    search = dsk.load(SAVED / "neighbors.zarr")
    distances = np.linalg.norm(ROWS[:, None] - ROWS, axis=2)
    np.testing.assert_array_equal(search.kneighbors()[1], np.argsort(distances)[:, 1:3])
    rows, router = search._index.table.whole, search._index.cells.router
    np.testing.assert_array_equal(router.route(rows.values, rows.routes.shape[1]), rows.routes)


def test_a_ledger(tmp_path):
    ledger = dsk.Ledger(shutil.copy(SAVED / "ledger.json", tmp_path))
    assert ledger.spent == pytest.approx((0.75, 0.0))
    assert ledger.remaining == pytest.approx((1.25, 0.0))
    with pytest.raises(dsk.BudgetExceeded):
        dsk.sketch(ROWS, privacy=dsk.Privacy(1.5, bounds=(-1, 70), ledger=ledger))


def test_every_kind_has_a_saved_file():
    records = [store.read(path) for path in SAVED.glob("*.zarr")]
    found = {record.kind for record in records}
    assert {kind.partition(":")[0] for kind in found} == {k.partition(":")[0] for k in kinds.KINDS}
    assert found >= {f"summary:{name}" for name in kinds.members("summary")}
    sketches = [r.part("sketch") if r.kind == "model" else r for r in records]
    maps = {record.attrs["features"]["kind"] for record in sketches if record.kind == "sketch"}
    assert maps == {f"features:{kind}" for kind in kinds.members("features")}


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_every_registered_kind_names_a_class_that_reads_records(kind):
    assert callable(kinds.class_of(kind)._from_record)


@pytest.mark.parametrize(
    "record", [store.Record("summary:later"), store.Record("model", {"estimator": "Later"})]
)
def test_an_unknown_kind_asks_for_an_upgrade(record, tmp_path):
    store.write(record, tmp_path / "new.zarr")
    with pytest.raises(ValueError, match="[Ll]ater.*upgrade"):
        dsk.load(tmp_path / "new.zarr")


def test_a_cell_sketch():
    sketch, rows = dsk.load(SAVED / "cells.zarr"), ROWS[:, :3]
    assert dsk.sketch(rows, features=sketch.features) == sketch
    model = dsk.KMeans(1).fit(sketch)
    np.testing.assert_allclose(model.cluster_centers_[0], rows.mean(axis=0))
    assert model.inertia_ == pytest.approx(40 * rows.var(axis=0).sum())


def test_a_pipeline_of_counts_and_its_first_step_alone():
    counts, steps = abs(ROWS[:, :6]), dsk.load(SAVED / "pipeline.zarr")
    logged = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(dsk.load(SAVED / "log-normalize.zarr").transform(counts), logged)
    chosen = logged[:, steps[1].support_]
    scaled = np.clip((chosen - chosen.mean(axis=0)) / chosen.std(axis=0), -2, 2)
    expected = (scaled - scaled.mean(axis=0)) @ steps[2].components_.T
    np.testing.assert_allclose(steps.transform(counts), expected, atol=1e-5)


def test_coupled_modes():
    model = dsk.load(SAVED / "cca.zarr")
    x, y = model.transform(ROWS[:, :2], ROWS[:, 2:4])
    assert np.corrcoef(x.T, y.T)[0, 1] == pytest.approx(model.singular_values_[0])
