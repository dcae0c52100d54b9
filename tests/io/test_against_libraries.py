"""Files with random masks, packings and layouts read as rasterio, netCDF4 and pyarrow read them."""

import os

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import dask_sketch as dsk
from dask_sketch.io.arrays import geotiff, netcdf
from dask_sketch.io.inputs import open_rows
from dask_sketch.io.tables import common as tables
from dask_sketch.rows.blocks import flatten

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS = range(int(os.environ.get("DASK_SKETCH_SEEDS", 40)))


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def values_of(data):
    """The numbers that a pass over `data` sees."""
    rows = open_rows(data)
    return np.hstack([flatten(part.compute(), rows.n_sample_dims) for part in rows.parts])


def random_values(rng, dtype, shape, special):
    """Values of `dtype`, a third of which are those in `special` or the nearest others."""
    dtype = np.dtype(dtype)
    special = np.array(special, dtype)
    if dtype.kind == "f":
        values = rng.uniform(-100, 100, shape).astype(dtype)
        near = [np.nextafter(special, dtype.type(end)) for end in (-1e3, 1e3)]
        near += [special * dtype.type(1 - 1e-5), special.astype("f4").astype(dtype)]
    else:
        values = rng.integers(0, 120, shape).astype(dtype)
        near = [special - dtype.type(1), special + dtype.type(1)]
    planted = rng.choice(np.concatenate([special, special, *near]), shape)
    return np.where(rng.random(shape) < 1 / 3, planted, values)


def write_image(rasterio, rng, path):
    """Gives the bands that hold data."""
    mask = pick(rng, None, "nodata", "nodata", "internal", "sidecar", "both", "alpha", "colour")
    dtype = pick(rng, "uint8", "uint16", "int16", "int32", "float32", "float64")
    count, (height, width) = int(rng.integers(1, 6)), rng.integers(5, 50, 2).tolist()
    profile = {"interleave": pick(rng, "band", "pixel"), "compress": pick(rng, "none", "deflate")}
    profile |= pick(rng, {"blockysize": 3}, {"tiled": True, "blockxsize": 16, "blockysize": 16})
    profile |= {"endianness": pick(rng, "little", "big"), "photometric": "minisblack"}
    if mask == "alpha":
        dtype, count = pick(rng, "uint8", "uint16"), pick(rng, 2, 4)
        profile |= {"alpha": "yes", "photometric": "rgb" if count == 4 else "minisblack"}
    limits = np.finfo("f4") if "float" in dtype else np.iinfo(dtype)
    nodata = pick(rng, 0, limits.min, limits.max, -9999.9 if "float" in dtype else 7)
    values = random_values(rng, dtype, (count, height, width), [nodata])
    shown = rng.random((height, width)) < 0.8
    if mask in ("nodata", "both"):
        profile["nodata"] = float(f"{nodata:.{pick(rng, 7, 15)}g}") if "float" in dtype else nodata
    if mask == "alpha":
        values[-1] = np.where(shown, limits.max, rng.choice([0, 0, 9], shown.shape))
    profile |= {"count": count, "height": height, "width": width, "dtype": dtype}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=mask != "sidecar"),
        rasterio.open(path, "w", transform=rasterio.Affine.scale(2, -2), **profile) as file,
    ):
        file.write(values)
        if mask in ("internal", "sidecar", "both"):
            file.write_mask(shown)
        if mask == "colour":  # a pixel is a gap if all its bands have these values
            file.update_tags(NODATA_VALUES=" ".join(map(str, values[:, 0, 0])))
        if rng.random() < 0.5:
            file.scales = rng.choice([1, 0.01, -0.5], count).tolist()
            file.offsets = rng.choice([0, 273.15], count).tolist()
    return list(range(1, count + (mask != "alpha")))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_images_are_read_as_rasterio_reads_them(tmp_path, monkeypatch, seed):
    rasterio, rng = pytest.importorskip("rasterio"), np.random.default_rng(seed)
    monkeypatch.setattr(geotiff, "_MOST_PIXELS", 600)
    bands = write_image(rasterio, rng, path := tmp_path / "a.tif")
    var = None
    if rng.random() < 0.3:
        var = bands = rng.permutation(bands)[:2].tolist()
    with rasterio.open(path) as file:
        scales, offsets = (np.take(a, np.subtract(bands, 1)) for a in (file.scales, file.offsets))
        stored = file.read(bands, masked=True).astype(float).filled(np.nan)
    expected = stored.reshape(len(bands), -1).T * scales + offsets
    np.testing.assert_allclose(values_of(dsk.open_data(path, var=var)), expected, 1e-6, 1e-40)


def write_variable(netCDF4, rng, path):
    form = pick(rng, "NETCDF4", "NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA")
    extra = () if form == "NETCDF3_CLASSIC" else ("u1", "u2", "i8")
    dtype = np.dtype(pick(rng, "i1", "i2", "i2", "i4", "f4", "f8", *extra))
    fill, missing, low, high = np.array([3, 50, 10, 100], dtype) + dtype.type(0.1)
    attrs = pick(
        rng, {}, {"missing_value": missing}, {"missing_value": np.array([missing, 60], dtype)}
    )
    attrs |= pick(
        rng, {}, {"valid_range": np.array([low, high])}, {"valid_min": low}, {"valid_max": high}
    )
    real = pick(rng, np.float32, np.float64)
    attrs |= pick(rng, {}, {"scale_factor": real(pick(rng, 1e-5, 0.5, -0.1, 1))})
    attrs |= pick(rng, {}, {"add_offset": real(pick(rng, 0, 300))})
    if dtype.kind == "i" and rng.random() < 0.3:
        attrs["_Unsigned"] = "true"
    special, options = [fill, missing, low, high], {"fill_value": pick(rng, None, fill)}
    if options["fill_value"] is None or dtype.kind != "f":
        special.append(netCDF4.default_fillvals[dtype.str[1:]])
    if form == "NETCDF4":
        options |= pick(rng, {}, {"chunksizes": (5, 2, 3), "zlib": True})
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, length in (("t", pick(rng, None, 12)), ("y", 4), ("x", 3)):
            file.createDimension(name, length)
        variable = file.createVariable("v", dtype, ("t", "y", "x"), **options)
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        values = random_values(rng, dtype, (12, 4, 3), special)
        first = pick(rng, 0, 6)  # the rows before it are never written
        variable[first:12] = values[first:]


@pytest.mark.slow
@pytest.mark.parametrize("seed", sorted({*SEEDS, 106}))  # 106: doubles with a scale in float32
def test_variables_are_read_as_netcdf4_reads_them(tmp_path, monkeypatch, seed):
    netCDF4, rng = pytest.importorskip("netCDF4"), np.random.default_rng(seed)
    monkeypatch.setattr(netcdf, "CHUNK_BYTES", 200)
    write_variable(netCDF4, rng, path := tmp_path / "a.nc")
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan).reshape(12, -1)
        np.testing.assert_allclose(values_of(file["v"]), expected, rtol=1e-6, atol=1e-4)
    np.testing.assert_allclose(values_of(path), expected, rtol=1e-6, atol=1e-4)


def write_folder(rng, folder):
    keys, first = pick(rng, (), ("year",), ("year", "site")), 0
    labels = {"year": ["2020", "7", "-1"], "site": ["a%20b", "EU", "__HIVE_DEFAULT_PARTITION__"]}
    for part in range(rng.integers(2, 7)):
        n_rows = pick(rng, 1, 9, 40) if part == 1 else pick(rng, 0, 1, 9, 40)
        gaps = rng.random(n_rows) < pick(rng, 0, 0.3)
        whole = rng.integers(100, size=n_rows).astype(pick(rng, "i1", "u4", "i8"))
        real = rng.normal(size=n_rows).astype(pick(rng, "f4", "f8"))
        columns = {
            "row": pa.array(np.arange(first, first := first + n_rows)),
            "whole": pa.array(whole, mask=gaps),
            "real": pa.array(real, mask=gaps[::-1]),
            "text": pa.array(rng.choice(["x", "é"], n_rows).tolist(), pa.string()),
        }
        table = pa.table(columns).select(rng.permutation(list(columns)).tolist())
        inner = folder.joinpath(*(f"{key}={pick(rng, *labels[key])}" for key in keys))
        if part == 1 and keys:
            inner = folder.joinpath(*(f"{key}={labels[key][0]}" for key in keys))
        if keys and not inner.parent.exists():
            inner.parent.mkdir(parents=True)
        if keys and not inner.exists() and rng.random() < 0.3:
            (elsewhere := folder.parent / f"disk{part}").mkdir()
            inner.symlink_to(elsewhere)
        inner.mkdir(exist_ok=True)
        path = inner / f"part{part}{pick(rng, '.parquet', '.snappy.parquet', '')}"
        if rng.random() < 0.3:
            path.symlink_to(folder.parent / f"blob{part}")
        pq.write_table(
            table, path.resolve(), pick(rng, 4, 100), write_statistics=pick(rng, True, False)
        )
        hidden = inner / pick(rng, "_temporary/0.parquet", ".part.crc", "_SUCCESS")
        hidden.parent.mkdir(exist_ok=True)
        pq.write_table(table, hidden)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_folders_are_read_as_pyarrow_reads_them(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(tables, "LOADED_BYTES", pick(rng, 600, 2**25))
    write_folder(rng, folder := tmp_path / "table")
    listed = pyarrow.dataset.dataset(folder, partitioning="hive")
    schemas = [listed.schema, *(part.physical_schema for part in listed.get_fragments())]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    expected = (
        pyarrow.dataset.dataset(folder, schema, partitioning="hive").to_table().sort_by("row")
    )
    found = dask.compute(dsk.open_data(folder))[0].sort_values("row")
    assert sorted(found.columns) == sorted(expected.column_names)
    for name in found.columns:
        assert [None if pd.isna(c) else c for c in found[name]] == expected[name].to_pylist(), name
