"""Declared text columns as features, against pandas's own one-hot columns."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dask_sketch as dsk
from dask_sketch.cli import main

SITES = {"site": ["NA", "EU", "other"]}
FEATURES = ["x", "site=NA", "site=EU", "site=other", "y"]
BOUNDS = [-4, -4], [24, 4]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    far = np.arange(6000) % 3 == 0
    site = np.where(far, rng.choice(["EU", "Mars"], 6000, p=[0.8, 0.2]), "NA")
    return pd.DataFrame({"x": rng.normal(20 * far), "site": site, "y": rng.normal(size=6000)})


def encoded(table):
    dummies = pd.get_dummies(table.replace("Mars", "other"), prefix_sep="=", dtype=float)
    return dummies[FEATURES]


def centers_of(table):
    return encoded(table).groupby(table.x > 10).mean().to_numpy()


@pytest.mark.parametrize("form", ["object", "string[pyarrow]", "category", "dask", "csv"])
def test_centres_give_shares_and_predict_encodes_alike(table, form, tmp_path):
    table.to_csv(tmp_path / "t.csv", index=False)
    data = {"dask": dd.from_pandas(table, 3), "csv": tmp_path / "t.csv"}.get(form)
    data = table.astype({"site": form}) if data is None else data
    model = dsk.KMeans(2, categories=SITES, random_state=0).fit(data)
    assert model.to_xarray().feature.values.tolist() == FEATURES
    np.testing.assert_allclose(model.cluster_centers_, centers_of(table), atol=1e-5)
    model.save(tmp_path / "model")
    again = dsk.load(tmp_path / "model")
    assert again.categories == SITES
    np.testing.assert_allclose(again.transform(data), model.transform(encoded(table)), atol=1e-4)


@pytest.mark.filterwarnings("error:.*does not list")
def test_an_undeclared_value_warns_unless_private_and_a_gap_is_missing(table):
    table, sites = table.assign(site=table.site.mask(table.index < 30)), {"site": ["EU", "NA"]}
    with pytest.warns(dsk.SketchWarning, match="'site' has a value that categories does not"):
        scan = dsk.scan(table, 2, categories=sites)
    counts = table.site.value_counts()[["EU", "NA", "Mars"]].tolist()
    assert scan.counts("site").to_dict() == dict(zip(["EU", "NA", "other"], counts, strict=True))
    assert scan.counts("site").attrs["missing"] == 30
    with pytest.warns(dsk.SketchWarning, match="does not list"):
        dsk.sketch(table.dropna(), 2, categories=sites)
    dsk.sketch(table, 2, categories=sites, privacy=dsk.Privacy(1.0, bounds=BOUNDS))


def test_a_column_may_be_both_the_groups_and_a_feature(table):
    counts = dsk.scan(table, 2, by="site", categories=SITES).counts("site")
    assert counts["Mars", "other"] == (table.site == "Mars").sum() and counts["NA", "EU"] == 0


@pytest.mark.usefixtures("seeded_noise")
def test_private_centres_are_shares(table):
    low, high = pd.Series({"y": -4, "x": -4}), pd.Series({"y": 4, "x": 24})
    privacy = dsk.Privacy(2.0, 1e-6, bounds=(low, high))
    for model in (dsk.KMeans, dsk.GaussianMixture):
        fit = model(2, categories=SITES, privacy=privacy, random_state=0).fit(table)
        centers = fit.means_ if model is dsk.GaussianMixture else fit.cluster_centers_
        np.testing.assert_allclose(centers, centers_of(table), atol=0.15)
        np.testing.assert_allclose(centers[:, 1:4].sum(axis=1), 1)
        assert fit.sketch_.privacy.bounds == ((-4, 0, 0, 0, -4), (24, 1, 1, 1, 4))


@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.parametrize("kind", ["fourier", "cells"])
def test_synthetic_rows_have_names_and_categories_and_stay_in_bounds(table, kind):
    privacy = dsk.Privacy(3.0, 1e-6, bounds=([-1, -1], [21, 1]))
    sketch = dsk.sketch(table, 3, kind=kind, categories=SITES, privacy=privacy, random_state=0)
    rows = sketch.sample(4000, as_frame=True, random_state=0)
    assert rows.columns.tolist() == ["x", "site", "y"]
    assert rows.x.between(-1, 21).all() and rows.y.between(-1, 1).all()
    assert (rows.site[rows.x < 10] == "NA").mean() > 0.9
    assert (rows.site[rows.x > 10] == "EU").mean() == pytest.approx(0.8, abs=0.1)
    short = dsk.sketch(table[["x", "y"]], 2, kind=kind, privacy=dsk.Privacy(3.0, 1e-6, norm=5))
    assert np.linalg.norm(short.sample(1000), axis=1).max() <= 5


@pytest.mark.parametrize(
    ("categories", "words"),
    [
        (["site"], "must map"),
        ({"site": "NA"}, "list of values"),
        ({"site": [1, "1"]}, "twice"),
        ({"site": [None]}, "cannot be a category"),
        ({"place": ["NA"]}, "table lacks"),
    ],
)
def test_bad_categories_are_refused(table, categories, words):
    with pytest.raises((TypeError, ValueError), match=words):
        dsk.sketch(table, categories=categories)


def test_on_the_command_line(table, tmp_path):
    source, model, labels = (str(tmp_path / name) for name in ("t.csv", "m.zarr", "labels.csv"))
    table.to_csv(source, index=False)
    for words in (
        ["fit", "kmeans", source, "-k", "2", "--categories", "site=NA,EU,other", "-o", model],
        ["predict", model, source, "-o", labels],
    ):
        result = CliRunner().invoke(main, words)
        assert result.exit_code == 0, result.output
    np.testing.assert_allclose(dsk.load(model).cluster_centers_, centers_of(table), atol=1e-5)
    assert (pd.read_csv(labels).label == (table.x > 10)).all()


@pytest.mark.usefixtures("seeded_noise")
def test_private_shares_that_a_wide_column_drowns_get_a_warning(table):
    wide = table.assign(x=1e4 * table.x)
    privacy = dsk.Privacy(1.0, 1e-6, bounds=([-4e4, -4], [24e4, 4]))
    with pytest.warns(dsk.SketchWarning, match="mostly noise.*standardize=True"):
        dsk.KMeans(2, categories=SITES, privacy=privacy, random_state=0).fit(wide)
    model = dsk.KMeans(2, categories=SITES, privacy=privacy, standardize=True, random_state=0)
    shares = model.fit(wide).cluster_centers_[:, 1:4]
    np.testing.assert_allclose(shares, centers_of(table)[:, 1:4], atol=0.15)
