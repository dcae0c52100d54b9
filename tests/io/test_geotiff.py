"""GeoTIFF in and out, and grid mappings on results, with GDAL as the judge."""

import os
import shutil
import zipfile

import fsspec
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from PIL import Image

import dask_sketch as dsk
from dask_sketch.cli import main
from dask_sketch.io.arrays import geotiff

rasterio = pytest.importorskip("rasterio")
rioxarray = pytest.importorskip("rioxarray")
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore:.*[Ss]kipped")

COVER = np.add.outer(np.arange(40) // 20, np.arange(50) // 25)
BANDS = (20 + 60 * np.eye(3)[COVER].T + np.random.default_rng(0).integers(9, size=(3, 50, 40))).mT
GAPS = np.zeros(COVER.shape, bool)
GAPS[:5, 30:] = True
GRID = rasterio.Affine(30, 0, 500010, 0, -30, 4100040)
CRS = rasterio.CRS.from_epsg(32611)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch, tmp_path):
    monkeypatch.setattr(geotiff, "_MOST_PIXELS", 600)
    monkeypatch.chdir(tmp_path)


def scene(path="scene.tif", values=BANDS, dtype="uint16", mask=None, attrs=(), **profile):
    profile = {"crs": CRS, "transform": GRID, "driver": "GTiff", "dtype": dtype} | profile
    if profile.get("nodata") is not None:
        values = np.where(GAPS, profile["nodata"], values)
    with rasterio.open(path, "w", count=len(values), height=40, width=50, **profile) as file:
        file.write(values.astype(dtype))
        if mask is not None:
            file.write_mask(mask)
        for key, value in dict(attrs).items():
            setattr(file, key, value)
    return path


def check_labels(path, transform=GRID, crs=CRS, gaps=GAPS):
    with rasterio.open(path) as file:
        assert file.crs == crs and file.transform.almost_equals(transform, 1e-9)
        labels = file.read(1)
    assert (labels[gaps] == -1).all()
    assert len(set(zip(labels[~gaps], COVER[~gaps], strict=True))) == 3


@pytest.mark.parametrize(
    "options",
    [
        {"nodata": 0},
        {"nodata": 65535, "tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "lzw"},
        {"nodata": -3.4e38, "dtype": "float32", "interleave": "band", "bigtiff": "yes"},
        {"nodata": np.nan, "dtype": "float64", "endianness": "big"},
        {"nodata": -9999, "dtype": "int16", "driver": "COG"},
        {"nodata": 0, "attrs": {"scales": (0.5, 2.0, 1.0), "offsets": (0.0, -3.0, 7.0)}},
        {"mask": ~GAPS, "dtype": "uint8"},
        {"values": np.concatenate([BANDS, 255 * ~GAPS[None]]), "dtype": "uint8"},
    ],
)
def test_pixels_are_unpacked_and_masked(options):
    image = dsk.open_data(scene(**options))
    attrs = {"scales": [1], "offsets": [0]} | options.get("attrs", {})
    scales, offsets = (np.reshape(attrs[key], (-1, 1, 1)) for key in ("scales", "offsets"))
    np.testing.assert_array_equal(image, np.where(GAPS, np.nan, BANDS * scales + offsets))
    assert image.rio.crs == CRS and image.rio.transform() == GRID


def test_a_fourth_band_that_gdal_calls_alpha_is_data():
    values = np.concatenate([BANDS, BANDS[:1] + 1])
    with rasterio.open(scene(values=values, dtype="uint8")) as file:
        assert file.colorinterp[3].name == "alpha"
        with pytest.warns(dsk.SketchWarning, match="kept as data"):
            np.testing.assert_array_equal(dsk.open_data(file), values)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NodataShadowWarning")
def test_a_fourth_band_is_judged_where_the_image_has_data():
    values = np.zeros((4, 700, 700), "uint8")
    values[:, 100:110, 100:110] = np.arange(1, 101).reshape(10, 10)
    layout = {"count": 4, "height": 700, "width": 700, "dtype": "uint8", "transform": GRID}
    with rasterio.open("a.tif", "w", nodata=0, **layout) as file:
        file.write(values)
    np.testing.assert_array_equal(dsk.open_data("a.tif")[:, 100, 99:101], [[np.nan, 1]] * 4)


def test_the_alpha_of_an_image_of_many_bands_masks():
    kinds = [rasterio.enums.ColorInterp[name] for name in ["gray", *["undefined"] * 3, "alpha"]]
    values = np.concatenate([BANDS, BANDS[:1], 65535 * ~GAPS[None]])
    with rasterio.open(scene(values=values), "r+") as file:
        file.colorinterp = kinds
    np.testing.assert_array_equal(dsk.open_data("scene.tif"), np.where(GAPS, np.nan, values[:4]))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_pages_are_bands(tmp_path):
    first, *others = (Image.fromarray(band.astype("uint8")) for band in [*BANDS, BANDS[0, :9]])
    first.save("a.tif", save_all=True, append_images=others)
    fsspec.filesystem("memory").put("a.tif", url := f"memory://{tmp_path.name}/a.tif")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("a.tif")
    for source in ("a.tif", url, "zip://a.tif::a.zip"):
        with pytest.warns(dsk.SketchWarning, match="1 of the 4 pages"):
            np.testing.assert_array_equal(dsk.open_data(source).compute(scheduler="sync"), BANDS)


def test_a_link_keeps_the_sidecar_beside_it():
    scene(profile="baseline", nodata=0, attrs={"scales": (0.5,) * 3})
    for blob, name in enumerate(("scene.tif", "scene.tif.aux.xml")):
        os.replace(name, str(blob))
        os.symlink(str(blob), name)
    with rasterio.open("scene.tif") as file:
        for source in ("scene.tif", "*.tif", file):
            np.testing.assert_array_equal(dsk.open_data(source), np.where(GAPS, np.nan, BANDS / 2))


@pytest.mark.filterwarnings("ignore:.* differ across bands")
@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
@pytest.mark.parametrize("offsets", [(1.0, 1.0, 1.0), (0.0, -3.0, 7.0)])
def test_rioxarray_gives_what_the_path_gives(options, offsets):
    scene(nodata=0, attrs={"scales": (0.5, 2.0, 1.0), "offsets": offsets})
    image = rioxarray.open_rasterio("scene.tif", **options).sel(band=[2, 1])
    expected = dsk.open_data("scene.tif", var=["2", "1"]).mean(("y", "x"))
    np.testing.assert_allclose(dsk.PCA(1, sample_dims=("y", "x")).fit(image).mean_, expected, 1e-5)


def test_rioxarray_gets_the_gaps_that_are_nearly_nodata():
    with rasterio.open(scene(dtype="float64", nodata=-9999.9), "r+") as file:
        file.write(file.read().astype("float32"))
    for options in ({}, {"masked": True}):
        image = rioxarray.open_rasterio("scene.tif", **options)
        assert dsk.PCA(1, sample_dims=("y", "x")).fit(image).n_samples_ == (~GAPS).sum()


def test_stacked_bands_keep_their_names_and_files():
    for site, order in (("a", [0, 1]), ("b", [0, 1]), ("c", [1, 0])):
        for month, bands in (("jan", BANDS[:2]), ("jul", BANDS[1:])):
            names = np.array(["red", "nir"])[order].tolist()
            scene(f"{site}_{month}.tif", bands[order], attrs={"descriptions": names})
    model = dsk.PCA(2).fit("a_*.tif")
    maps = model.to_xarray()
    assert maps.band_name.values.tolist() == ["red", "nir"] * 2
    assert maps.band_file.values.tolist() == ["a_jan.tif"] * 2 + ["a_jul.tif"] * 2
    np.testing.assert_array_equal(model.transform("c_*.tif"), model.transform("a_*.tif"))
    # Sketches of other files still add, and so do those from before these names were kept.
    bare = dsk.open_data("a_*.tif").drop_vars(["band_name", "band_file"])
    first, second = (
        dsk.sketch(data, 1, kind="covariance", random_state=0) for data in ("b_*.tif", bare)
    )
    assert (first + second).n_samples == 2 * COVER.size


@pytest.mark.parametrize("target", ["labels.tif", "labels.nc", "labels.zarr"])
def test_one_command_gives_labels_that_gdal_places(target):
    line = f"fit kmeans {scene(nodata=0)} -k 3 --seed 0 --labels {target}"
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    check_labels(f'ZARR:"{target}":/label' if "zarr" in target else target)


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (rasterio.Affine(26, 15, 500010, 15, -26, 4100040), CRS),
        (rasterio.Affine(0.001, 0, -120.3, 0, 0.001, 35.7), rasterio.CRS.from_epsg(4326)),
    ],
)
def test_rotated_and_south_up_grids_and_crops_of_them(transform, crs):
    image = dsk.open_data(scene(nodata=0, transform=transform, crs=crs))
    model = dsk.KMeans(3, random_state=0).fit(image)
    dsk.write(model.labels_, "labels.tif")
    check_labels("labels.tif", transform, crs)
    dsk.write(model.predict(image[:, 10:, 20:]), "crop.tif")
    with rasterio.open("crop.tif") as crop, rasterio.open("labels.tif") as whole:
        np.testing.assert_allclose(crop.xy(3, 4), whole.xy(13, 24), rtol=1e-12)
        assert crop.nodata == -1


def test_rioxarray_and_netcdf_inputs_keep_their_crs_and_gaps():
    raw = rioxarray.open_rasterio(scene(nodata=0))
    rioxarray.open_rasterio("scene.tif", masked=True).rename("v").to_netcdf("in.nc")
    with pytest.warns(dsk.SketchWarning, match="Each band is taken as a row"):
        dsk.sketch(raw.copy(data=BANDS), 1, kind="covariance")
    inputs = (raw, "in.nc", xr.open_dataset("in.nc"), dsk.open_data("in.nc", var="v") / 2)
    for data in inputs:
        labels = dsk.KMeans(3, sample_dims=("y", "x"), random_state=0).fit_predict(data)
        assert labels.rio.crs == CRS
        for target in ("labels.tif", "labels.nc"):
            dsk.write(labels, target, overwrite=True)
            check_labels(target)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_scores_and_maps_are_bands(suffix):
    image = dsk.open_data(scene())
    scores = dsk.PCA(2).fit(image).transform(image)
    dsk.PCA(2, sample_dims="band").fit(image).save("model.zarr")
    maps = dsk.load("model.zarr").to_xarray()["components"]
    for result in (scores, maps):
        dsk.write(result, f"out.{suffix}", overwrite=True)
        with rasterio.open(f"out.{suffix}") as file:
            assert file.crs == CRS and file.transform == GRID
            np.testing.assert_allclose(file.read(), result.transpose("component", ...))


def test_a_cf_mapping_with_no_wkt(real_data):
    model = dsk.PCA(2).fit(dsk.open_data(real_data("A1B_north_america.nc"), var="air_temperature"))
    dsk.write(model.to_xarray(), "eofs.tif")
    with rasterio.open("eofs.tif") as file:
        assert file.descriptions == ("components 0", "components 1", "mean")
        assert file.crs.is_geographic and "6371229" in file.crs.to_wkt()
        assert file.xy(0, 0) == (225, 15)


def test_bands_are_chosen_and_matched_by_name():
    names = ("red", "nir", "swir")
    scene("a.tif", attrs={"descriptions": names})
    scene("b.tif", BANDS[::-1], attrs={"descriptions": names[::-1]})
    np.testing.assert_array_equal(dsk.open_data("a.tif", var=["swir", "1"]), BANDS[[2, 0]])
    model = dsk.PCA(2).fit("a.tif")
    np.testing.assert_array_equal(model.transform("b.tif"), model.transform("a.tif"))
    with pytest.raises(ValueError, match="no band 'blue'.*'red'"):
        dsk.open_data("a.tif", var="blue")


def test_a_file_for_each_band():
    for number, band in zip((2, 3, 10), BANDS, strict=True):
        scene(f"B{number}.TIF", band[None], nodata=number)
    np.testing.assert_array_equal(dsk.open_data("B*.TIF"), np.where(GAPS, np.nan, BANDS))
    scene("B11.TIF", BANDS[:1], transform=rasterio.Affine(30, 0, 501510, 0, -30, 4100040))
    with pytest.raises(ValueError, match="B11.TIF is not on the grid.*gdalbuildvrt"):
        dsk.open_data("B*.TIF")


def test_urls_and_clusters(tmp_path, client):
    np.testing.assert_array_equal(dsk.open_data(scene()), BANDS)
    url = f"memory://{tmp_path.name}"
    with open("scene.tif", "rb") as source, fsspec.open(f"{url}/x.tif", "wb") as target:
        shutil.copyfileobj(source, target)
    image = dsk.open_data(f"{url}/x.tif").compute(scheduler="threads")
    dsk.write(image, f"{url}/y.tif")
    again = dsk.open_data(f"{url}/y.tif").compute(scheduler="threads")
    xr.testing.assert_equal(again.drop_vars("band_name"), image)


def test_what_is_not_an_image_is_refused(tmp_path):
    with pytest.raises(ValueError, match="does not lie along y and x"):
        dsk.write(np.arange(5), "x.tif")
    uneven = xr.DataArray(np.ones((3, 2)), {"lat": [0, 1, 3], "lon": [0, 1]})
    with pytest.raises(ValueError, match="'lat' is not evenly spaced"):
        dsk.write(uneven, "x.tif")
    (tmp_path / "cut.tif").write_bytes((tmp_path / scene()).read_bytes()[:40])
    with pytest.raises(ValueError, match="cut.tif cannot be read as GeoTIFF"):
        dsk.open_data("cut.tif")
    assert not (tmp_path / "x.tif").exists()


def test_a_grid_mapping_is_no_part_of_a_feature_map_identity():
    """Sketches from before mappings were kept must still merge with new ones."""
    image = dsk.open_data(scene())
    bare = image.drop_vars("spatial_ref")
    options = {"kind": "covariance", "sample_dims": "band", "random_state": 0}
    merged = dsk.sketch(image[:, :4, :4], 1, **options) + dsk.sketch(bare[:, :4, :4], 1, **options)
    assert merged.n_samples == 6


def test_an_overview_is_not_taken_for_the_whole_image():
    with rasterio.open(scene(), "r+") as file:
        file.build_overviews([2])
    overview = rasterio.open("scene.tif", overview_level=0)
    with overview, pytest.raises(ValueError, match="is an overview"):
        dsk.open_data(overview)
