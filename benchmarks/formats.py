"""From a file to labels in one command, for each format: peak memory at ten times the rows.

Each input is written by its format's own library, and that library reads the labels back. The
command is `dask-sketch fit kmeans SOURCE -k 5 --labels OUTPUT`, in a fresh process.
`python -m benchmarks.formats NAME...` runs only the cases whose names contain one of these.
"""

import json
import shutil
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import WORK, in_process, publish

FOLDER = WORK / "formats"
K, WIDTH = 5, 64
ROWS = 250_000  # four chunks of 16 MiB, so that the smaller run already keeps every thread busy
FILE_ROWS = 62_500  # in each of a glob's files
PERIOD = 99_991  # rows then repeat; a prime, so that no misplaced file or chunk could pass
IMAGE_WIDTH = 1000


def truth(n: int) -> np.ndarray:
    """The cluster of each row."""
    return np.resize(np.random.default_rng(0).integers(K, size=PERIOD), n)


def rows(n: int) -> np.ndarray:
    """Clusters so far apart that a wrong label can only come from reading or writing."""
    values = np.random.default_rng(1).standard_normal((PERIOD, WIDTH), np.float32)
    values[np.arange(PERIOD), truth(PERIOD)] += 20
    return np.resize(values, (n, WIDTH))


@dataclass(frozen=True)
class Case:
    """`make(folder, n)` writes the input. `read(path)` gives the labels, in the rows' order."""

    make: Callable[[Path, int], None]
    source: str
    output: str
    read: Callable[[Path], np.ndarray]
    arguments: tuple[str, ...] = ()
    rows: int = ROWS
    compiles: bool = False  # it takes kernels that dense rows do not


def _h5ad(layout: str) -> Callable[[Path, int], None]:
    def make(folder: Path, n: int) -> None:
        import anndata
        import pandas as pd
        import scipy.sparse

        if layout == "dense":
            values = rows(n)
        else:
            period = scipy.sparse.csr_matrix(np.maximum(rows(PERIOD), 0))
            values = period[np.arange(n) % PERIOD].asformat(layout)
        cells = pd.DataFrame(index=[f"cell-{i:013}" for i in range(n)])  # as long as a barcode
        anndata.AnnData(values, cells).write_h5ad(folder / "cells.h5ad")

    return make


def _read_h5ad(path: Path) -> np.ndarray:
    import anndata

    cells = anndata.read_h5ad(path).obs
    assert all(name == f"cell-{i:013}" for i, name in enumerate(cells.index))
    return cells["label"].to_numpy()


def _geotiff(folder: Path, n: int) -> None:
    import rasterio

    bands = (1000 + 100 * rows(n)).astype(np.uint16).T.reshape(WIDTH, -1, IMAGE_WIDTH)
    profile = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    profile |= {"crs": "EPSG:32611", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4.1e6)}
    with rasterio.open(folder / "x.tif", "w", dtype="uint16", nodata=0, tiled=True, **profile) as f:
        f.write(bands)


def _read_geotiff(path: Path) -> np.ndarray:
    import rasterio

    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 32611 and file.transform.c == 5e5
        return file.read(1).ravel()


def _pieces(n: int) -> list[np.ndarray]:
    return np.split(rows(n), n // FILE_ROWS)


def _netcdf(folder: Path, n: int, packed: bool = True) -> None:
    import netCDF4

    for number, piece in enumerate(_pieces(n)):
        with netCDF4.Dataset(folder / f"part{number}.nc", "w") as file:
            file.createDimension("row", len(piece))
            file.createDimension("band", WIDTH)
            variable = file.createVariable("v", "i2" if packed else "f4", ("row", "band"))
            if packed:
                variable.scale_factor = np.float32(0.002 + number / 1e4)
            variable[:] = piece


def _read_netcdf(path: Path) -> np.ndarray:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        return file["label"][:].data


def _kerchunk(folder: Path, n: int) -> None:
    from kerchunk.combine import concatenate_arrays
    from kerchunk.hdf import SingleHdf5ToZarr

    _netcdf(folder, n, packed=False)
    paths = [str(folder / f"part{number}.nc") for number in range(n // FILE_ROWS)]
    joined = concatenate_arrays([SingleHdf5ToZarr(path).translate() for path in paths], path="v")
    (folder / "refs.json").write_text(json.dumps(joined))


def _zarr(folder: Path, n: int) -> None:
    import zarr

    for number, piece in enumerate(_pieces(n)):
        zarr.create_array(folder / f"part{number}.zarr", data=piece, chunks=piece.shape)


def _read_zarr(path: Path) -> np.ndarray:
    import zarr

    found = zarr.open(path, mode="r")
    return (found["label"] if isinstance(found, zarr.Group) else found)[:]


def _npy(folder: Path, n: int) -> None:
    for number, piece in enumerate(_pieces(n)):
        np.save(folder / f"part{number}.npy", piece)


def _hdf5(folder: Path, n: int) -> None:
    import h5py

    with h5py.File(folder / "x.h5", "w") as file:
        file["v"] = rows(n)


def _read_hdf5(path: Path) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        return file["label"][:]


def _embeddings(n: int) -> Any:
    """Ids that fall, so that labels are only right if their ids came with them."""
    import pyarrow as pa

    lists = pa.ListArray.from_arrays(WIDTH * np.arange(n + 1, dtype=np.int32), rows(n).ravel())
    return pa.table({"id": 2**62 - np.arange(n), "emb": lists})


def _parquet(folder: Path, n: int, files: int = 1) -> None:
    import pyarrow.parquet as pq

    table, step = _embeddings(n), n // files
    for number in range(files):
        pq.write_table(table.slice(number * step, step), folder / f"part{number}.parquet")


def _feather(folder: Path, n: int) -> None:
    import pyarrow.feather

    pyarrow.feather.write_feather(_embeddings(n), folder / "x.feather")


def _polars(folder: Path, n: int) -> None:
    import polars as pl

    pl.DataFrame({"id": 2**62 - np.arange(n), "emb": rows(n)}).write_ipc(folder / "x.arrow")


def _read_table(path: Path) -> np.ndarray:
    import pyarrow.dataset

    table = pyarrow.dataset.dataset(path, format=path.suffix[1:]).to_table()
    labels = np.empty(table.num_rows, int)
    labels[2**62 - table["id"].to_numpy()] = table["label"]
    return labels


CASES = {
    "`.h5ad`, dense": Case(_h5ad("dense"), "cells.h5ad", "labels.h5ad", _read_h5ad),
    "`.h5ad`, CSR": Case(_h5ad("csr"), "cells.h5ad", "labels.h5ad", _read_h5ad, compiles=True),
    "`.h5ad`, CSC": Case(_h5ad("csc"), "cells.h5ad", "labels.h5ad", _read_h5ad),
    "GeoTIFF": Case(_geotiff, "x.tif", "labels.tif", _read_geotiff),
    "glob of packed NetCDF": Case(_netcdf, "part*.nc", "labels.nc", _read_netcdf),
    "glob of zarr": Case(_zarr, "part*.zarr", "labels.zarr", _read_zarr),
    "glob of `.npy`": Case(_npy, "part*.npy", "labels.npy", np.load),
    "kerchunk references": Case(_kerchunk, "refs.json", "labels.zarr", _read_zarr),
    "HDF5": Case(_hdf5, "x.h5", "labels.nc", _read_hdf5),
    "Parquet lists, with ids": Case(_parquet, "part0.parquet", "labels.parquet", _read_table),
    "glob of Parquet lists": Case(
        lambda folder, n: _parquet(folder, n, n // FILE_ROWS),
        "part*.parquet",
        "labels.parquet",
        _read_table,
    ),
    "Feather lists": Case(_feather, "x.feather", "labels.arrow", _read_table),
    "Arrow arrays from polars": Case(_polars, "x.arrow", "labels.arrow", _read_table),
}


def _step(step: str, name: str) -> None:
    """These hold all the rows, so they run in a process of their own."""
    warnings.simplefilter("ignore")
    case = CASES[name]
    for n in (case.rows, 10 * case.rows):
        if step == "--make":
            (FOLDER / str(n)).mkdir(parents=True)
            case.make(FOLDER / str(n), n)
            continue
        counts = np.zeros((K, K), int)
        labels = case.read(FOLDER / str(n) / case.output)
        assert labels.min() >= 0
        np.add.at(counts, (truth(n), labels), 1)
        print(min(counts.max(axis=0).sum(), counts.max(axis=1).sum()) / n)


def _peak(case: Case, n: int) -> int:
    folder = FOLDER / str(n)
    command = ["fit", "kmeans", folder / case.source, "-k", K, "--seed", 0, *case.arguments]
    return in_process("dask_sketch", *command, "--labels", folder / case.output, "--overwrite")[1]


def measure(name: str, *, warm_up: bool) -> list[str]:
    """A line of the table. Compiling takes memory too, so a first run can be left out."""
    case = CASES[name]
    shutil.rmtree(FOLDER, ignore_errors=True)
    try:
        in_process("benchmarks.formats", "--make", name)
        if warm_up:
            _peak(case, case.rows)
        small, large = _peak(case, case.rows), _peak(case, 10 * case.rows)
        right = min(map(float, in_process("benchmarks.formats", "--check", name)[0].split()))
    finally:
        shutil.rmtree(FOLDER, ignore_errors=True)
    peaks = [f"{small / 2**20:.0f} MiB", f"{large / 2**20:.0f} MiB", f"{large / small:.2f}"]
    return [name, f"{case.rows:,}", *peaks, f"{right:.1%}"]


def main() -> None:
    names = [name for name in CASES if any(part in name for part in sys.argv[1:] or [""])]
    table = []
    for name in names:
        table.append(measure(name, warm_up=not table or CASES[name].compiles))
        print(table[-1], flush=True)
    if len(names) == len(CASES):
        header = ["Input", "Rows", "Peak memory", "At 10× the rows", "Ratio", "Labels right"]
        publish("docs/reading-rules.md", "formats", header, table)


if __name__ == "__main__":
    _step(*sys.argv[1:]) if sys.argv[1:2] in (["--make"], ["--check"]) else main()
