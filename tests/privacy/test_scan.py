"""Private scans: their answers against pandas, their error bars, their charge and their files."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.privacy import noise
from dask_sketch.sketching import private
from tests.privacy.checks import audit_scan

pytestmark = pytest.mark.usefixtures("seeded_noise")

SITES = {"site": ["NA", "EU"]}
NUMBERS = ["age", "dose", "cost"]
LOOSE = dsk.Privacy(1.0, 1e-6, bounds=(-1e6, 1e6))


def visits(n):
    rng = np.random.default_rng(0)
    site = rng.choice(["NA", "EU", "Mars", None], n, p=[0.6, 0.3, 0.07, 0.03])
    table = pd.DataFrame({"age": rng.integers(18, 60, n) + 30.0 * (site == "EU"), "site": site})
    table["dose"] = np.where(rng.random(n) < 0.1, np.nan, rng.normal(1000, 0.5, n))
    table["cost"] = np.where(rng.random(n) < 0.6, 0, rng.gamma(2, 50, n))
    return table


@pytest.fixture(scope="module")
def table():
    return visits(20_000)


@pytest.fixture
def scan(table):
    return dsk.scan(table, 4, categories=SITES, privacy=LOOSE, random_state=0)


def within_errors(found, errors, truth, most):
    assert (abs(np.asarray(found) - np.asarray(truth)) <= 4 * np.asarray(errors)).all()
    assert (np.asarray(errors) <= most).all()


def test_very_loose_bounds_give_useful_answers_and_gaps_count_apart(table, scan):
    assert isinstance(scan, dsk.Scan) and "holds no rows" in repr(scan)
    found, truth = scan.describe().sel(feature=NUMBERS), table[NUMBERS]
    spread = truth.std().to_numpy()
    within_errors(found["count"], found.count_error, truth.count(), 30)
    within_errors(found.missing, found.missing_error, truth.isna().sum(), 30)
    within_errors(found.nonzero, found.nonzero_error, (truth.abs() > 0).sum(), 30)
    within_errors(found["mean"], found.mean_error, truth.mean(), 0.03 * spread)
    within_errors(found["std"], found.std_error, spread, 0.1 * spread)
    assert found["min"].isnull().all() and found["max"].isnull().all()

    levels = [0.1, 0.5, 0.9]
    quantiles = scan.quantile(levels).sel(feature=NUMBERS)
    within_errors(quantiles, quantiles.error, truth.quantile(levels), 0.1 * spread)
    assert scan.quantile([0, 1]).isnull().all()
    edges = [17, 30, 45.5, 60, 100]
    histogram = scan.histogram("age", edges)
    within_errors(histogram, histogram.error, np.histogram(table.age, edges)[0], 150)
    assert scan.histogram("dose").sum() == pytest.approx(table.dose.count(), rel=0.03)

    counts, sites = scan.counts("site"), table.site.value_counts()[["NA", "EU", "Mars"]]
    assert counts.index.tolist() == ["NA", "EU", "other"]
    within_errors([*counts, counts.attrs["missing"]], counts.attrs["error"], [*sites, 600], 25)
    shares = scan.describe().sel(feature=["site=NA", "site=EU", "site=other"])
    within_errors(shares["mean"], shares.mean_error, sites / sites.sum(), 0.002)


@pytest.mark.parametrize("delta", [0, 1e-6])
def test_groups_persons_and_weights_of_a_lazy_table(table, delta):
    table = table.assign(who=np.arange(len(table)) // 2, weight=np.where(table.cost > 0, 2.0, 1))
    terms = {"groups": ["NA", "none", "EU"], "max_rows": 2, "max_weight": 2}
    privacy = dsk.Privacy(20.0, delta, bounds=(0, 2000), **terms)
    lazy = dd.from_pandas(table, 3)
    scan = dsk.scan(lazy, 2, by="site", person="who", weights="weight", privacy=privacy)
    found = scan.describe().sel(feature="age")
    assert found.group.values.tolist() == ["EU", "NA", "none"]
    assert scan.quantile([0.5]).dims == ("quantile", "group", "feature")
    for site in ("EU", "NA"):
        own, rows = found.sel(group=site), table[table.site == site]
        within_errors(own["mean"], own.mean_error, np.average(rows.age, weights=rows.weight), 1)
        within_errors(own["count"], own.count_error, rows.weight.sum(), 30)
    assert found["count"].sel(group="none") < 100
    assert scan.privacy.unit == "one person added or removed"


@pytest.mark.slow
def test_two_standard_errors_cover_nineteen_in_twenty(table):
    """Each group is a copy of the same rows, and gets its own noise."""
    rows, copies = table[:1500], 200
    privacy = dsk.Privacy(3.0, 1e-6, bounds=(0, 2000), groups=range(copies))
    by = np.repeat(np.arange(copies), len(rows))
    scan = dsk.scan(pd.concat([rows] * copies), 1, by=by, categories=SITES, privacy=privacy)
    found, truth = scan.describe().sel(feature=NUMBERS), rows[NUMBERS]
    quantiles = scan.quantile([0.25, 0.5, 0.75]).sel(feature="dose").T
    for value, error, exact in [
        (found["mean"], found.mean_error, truth.mean()),
        (found["count"], found.count_error, truth.count()),
        (quantiles, quantiles.error, truth.dose.quantile([0.25, 0.5, 0.75])),
    ]:
        assert 0.9 <= (abs(value - exact.to_numpy()) <= 2 * error).mean() <= 0.99


def test_one_charge_and_shares_that_pay_for_all_the_noise(table, tmp_path, monkeypatch):
    drawn, perturb = [], noise.perturb
    monkeypatch.setattr(noise, "perturb", lambda *given: drawn.append(1) or perturb(*given))
    ledger = dsk.Ledger(tmp_path / "ledger.json", 1.5, 0)
    privacy = dsk.Privacy(1.0, bounds=(0, 2000), ledger=ledger)
    steps = dsk.scan(table[NUMBERS], 2, privacy=privacy).privacy.steps
    assert len(steps) == len(drawn) and ledger.spent == (1.0, 0.0)
    assert sum(step.share for step in steps) == pytest.approx(1)
    assert 0.999 < sum(step.sensitivity / step.noise_scale for step in steps) <= 1
    with pytest.raises(dsk.BudgetExceeded):
        dsk.scan(tmp_path / "never opened.csv", privacy=privacy)


def test_the_same_noisy_sums_give_the_same_scan_of_other_rows(table, monkeypatch):
    outputs, perturb = [], noise.perturb

    def scanned(rows):
        scan = dsk.scan(rows, 2, categories=SITES, privacy=LOOSE, random_state=0)
        return pickle.dumps(scan).replace(scan.privacy.release.encode(), b"")

    monkeypatch.setattr(noise, "perturb", lambda *x: outputs.append(perturb(*x)) or outputs[-1])
    first = scanned(table[:3000])
    monkeypatch.setattr(noise, "perturb", lambda *_: outputs.pop(0))
    assert scanned(table[:0]) == first


def test_models_of_a_saved_scan_are_private(blobs, tmp_path):
    rows, centers = blobs
    scan = dsk.scan(rows, 4, privacy=dsk.Privacy(8.0, 1e-6, bounds=(-1e3, 1e3)), random_state=0)
    scan.save(tmp_path / "scan.zarr")
    for again in (dsk.load(tmp_path / "scan.zarr"), pickle.loads(pickle.dumps(scan))):
        xr.testing.assert_identical(again.describe(), scan.describe())
        xr.testing.assert_identical(again.quantile(0.3), scan.quantile(0.3))
    for model in (dsk.KMeans(4), dsk.KMeans(4, standardize=True), dsk.GaussianMixture(4)):
        model.set_params(random_state=0).fit(tmp_path / "scan.zarr")
        found = getattr(model, "means_", getattr(model, "cluster_centers_", None))
        assert np.linalg.norm(found[:, None] - centers, axis=2).min(axis=0).max() < 1
        assert model.sketch_.privacy == scan.privacy
    exact = np.linalg.eigvalsh(np.cov(rows.T))[::-1][:3]
    np.testing.assert_allclose(dsk.PCA(3).fit(scan).explained_variance_, exact, rtol=0.1)
    assert dsk.loss_curve(scan).is_monotonic_decreasing


def test_what_needs_rows_is_refused(table, scan):
    for ask in (lambda: scan.rows(3), scan.compare, lambda: dsk.KMeans(1).fit(scan).predict(scan)):
        with pytest.raises(ValueError, match="private scan holds none"):
            ask()
    with pytest.raises(ValueError, match="do not add"):
        scan + scan
    with pytest.raises(ValueError, match="cannot be updated"):
        dsk.update(scan, table)
    for options, words in [
        ({"privacy": LOOSE, "fraction": 0.5}, "whole chunks"),
        ({"like": scan}, "exact scans"),
        ({"person": "age"}, "no privacy"),
        ({"privacy": dsk.Privacy(1.0)}, "public limits"),
    ]:
        with pytest.raises(ValueError, match=words):
            dsk.scan(table[NUMBERS], **options)


def test_a_table_of_categories_alone_needs_no_bounds(table, tmp_path):
    dsk.scan(table[["site"]], 2, categories=SITES, privacy=dsk.Privacy(1.0)).save(tmp_path / "s")
    assert dsk.load(tmp_path / "s").counts("site")["EU"] == pytest.approx(6000, abs=200)


def test_a_rare_value_keeps_its_place_in_the_mean(rng):
    rows = np.column_stack([np.arange(20_000) < 20, rng.normal(size=20_000)]) * [50.0, 1]
    found = dsk.scan(rows, 1, privacy=dsk.Privacy(1.0, 1e-6, bounds=(-100, 100))).describe()
    assert found.clip_high[0] == 100 and found.clip_high[1] < 20


def test_a_model_of_few_whole_rows_warns(rng):
    rows = np.where(rng.random((5000, 3)) < 0.3, np.nan, rng.normal(size=(5000, 3)))
    scan = dsk.scan(rows, 1, privacy=dsk.Privacy(5.0, 1e-6, norm=9))
    with pytest.warns(dsk.SketchWarning, match=r"only about 3\d%"):
        dsk.KMeans(1).fit(scan)


@pytest.mark.slow
def test_an_audit_finds_no_more_than_epsilon_unless_noise_is_lacking(monkeypatch):
    assert audit_scan() < 1
    perturb = noise.perturb
    monkeypatch.setattr(noise, "perturb", lambda x, scale, law: perturb(x, scale / 6, law))
    assert audit_scan() > 1


def test_an_audit_of_persons_finds_no_more_than_epsilon_unless_the_cap_is_lacking(monkeypatch):
    assert audit_scan(max_rows=2) < 1
    monkeypatch.setattr(private, "capped", lambda rows, *_: replace(rows, persons=None))
    assert audit_scan(max_rows=2) > 1


def test_on_the_command_line(table, tmp_path):
    source, saved, page = (str(tmp_path / name) for name in ("t.csv", "scan.zarr", "page.html"))
    table[:4000].to_csv(source, index=False)
    flags = "--schema age=float,site=str --categories site=NA,EU --by site --groups NA,EU -k 2"
    flags += " --epsilon 5 --delta 1e-6 --bounds 0 120"
    for words in (
        ["scan", source, *flags.split(), "-o", saved, "--report", page],
        ["info", saved],
        ["fit", "kmeans", saved, "-k", "2"],
    ):
        result = CliRunner().invoke(main, words)
        assert result.exit_code == 0, result.output
        assert "ε = 5" in result.output or "epsilon: 5" in result.output
    means = dsk.load(saved).describe()["mean"].sel(feature="age")
    np.testing.assert_allclose(means, [68.5, 38.5], atol=2)
    assert "two standard errors" in (tmp_path / "page.html").read_text("utf-8")


def test_the_receipt_tells_of_narrowed_bounds(rng, tmp_path):
    rows = pd.DataFrame({"cost": rng.normal(size=20_000), "even": rng.uniform(-1e3, 1e3, 20_000)})
    rows.loc[:2, "cost"] = 1e3  # too few to show through the noise
    dsk.scan(rows, 1, privacy=dsk.Privacy(1.0, 1e-6, bounds=(-1e3, 1e3))).save(tmp_path / "s")
    scan = dsk.load(tmp_path / "s")
    (narrowed,) = (one for one in scan.privacy.narrowed if one.purpose != "deviations")
    assert narrowed.column == "cost" and narrowed.high < 100
    assert narrowed.high == pytest.approx(scan.describe().clip_high[0].item())
    assert "'cost' to [" in str(scan.privacy) and "'cost' were narrowed" in scan.notes[-1]


def test_models_count_only_the_listed_groups_when_rows_are_replaced(rng):
    privacy = dsk.Privacy(20.0, 1e-6, bounds=(-5, 5), neighbors="replace", groups=[0])
    scan = dsk.scan(rng.normal(size=(8000, 2)), 1, by=np.arange(8000) % 4, privacy=privacy)
    assert scan.sketch.n_samples == pytest.approx(2000, rel=0.1)


def test_a_noisy_count_is_not_shown_as_exact_when_rows_are_replaced(rng):
    rows, privacy = rng.random((500, 2)), dsk.Privacy(1.0, bounds=(0, 1), neighbors="replace")
    assert "of about" in repr(dsk.scan(rows, 1, privacy=privacy).sketch)
    assert "of 500 rows" in repr(dsk.sketch(rows, 1, privacy=privacy))


def test_labels_beside_a_sorted_frame_are_refused():
    """Ties could give a row another person's label."""
    frame = pd.DataFrame({"key": np.arange(400) % 40, "x": 1.0})
    lazy = dd.from_pandas(frame, 4).set_index("key")
    privacy = dsk.Privacy(1.0, bounds=(0, 4), max_rows=1)
    with (
        pytest.warns(dsk.SketchWarning, match="sort key"),
        pytest.raises(ValueError, match="cannot be lined up"),
    ):
        dsk.scan(lazy.to_dask_array(lengths=True), person=np.arange(400), privacy=privacy)


def test_labels_are_not_rounded_to_the_rows_coordinates():
    """How far a label may be rounded depends on the other rows."""
    depth = np.arange(1, 6) / 10
    rows = xr.DataArray(np.ones((5, 2)), {"depth": depth}, ("depth", "band"))
    by = xr.DataArray(np.zeros(5), {"depth": depth.astype(np.float32)})
    with pytest.raises(ValueError, match="not on the data's coordinates"):
        dsk.scan(rows, by=by, privacy=dsk.Privacy(1.0, bounds=(0, 1), groups=[0]))


def test_like_is_refused_before_the_table_is_opened():
    words = "scan absent.csv --like absent.zarr --epsilon 1 --bounds 0 1"
    assert "--like is for exact scans" in CliRunner().invoke(main, words.split()).output
