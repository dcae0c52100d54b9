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

K, WIDTH = 5, 32
ROWS = 500_000  # four chunks of 16 MiB, so that the smaller run already keeps every thread busy
FILE_ROWS = 125_000  # in each of a glob's files
IMAGE_WIDTH = 1000


def truth(n: int) -> np.ndarray:
    """The cluster of each row."""
    return np.random.default_rng(0).integers(K, size=n)


def rows(n: int) -> np.ndarray:
    """Clusters so far apart that a wrong label can only come from reading or writing."""
    noise = np.random.default_rng(1).standard_normal((FILE_ROWS, WIDTH), np.float32)
    values = np.resize(noise, (n, WIDTH))
    values[np.arange(n), truth(n)] += 20
    return values


@dataclass(frozen=True)
class Case:
    """`make(folder, n)` writes the input. `read(path)` gives the labels, in the rows' order."""

    make: Callable[[Path, int], None]
    source: str
    output: str
    read: Callable[[Path], np.ndarray]
    arguments: tuple[str, ...] = ()
    rows: int = ROWS


def _h5ad(layout: str) -> Callable[[Path, int], None]:
    def make(folder: Path, n: int) -> None:
        import anndata
        import pandas as pd
        import scipy.sparse

        values = rows(n)
        if layout != "dense":
            values = scipy.sparse.csr_matrix(np.maximum(values, 0)).asformat(layout)
        cells = pd.DataFrame(index=[f"cell-{i:013}" for i in range(n)])  # as long as a barcode
        anndata.AnnData(values, cells).write_h5ad(folder / "cells.h5ad")

    return make


def _read_h5ad(path: Path) -> np.ndarray:
    import anndata

    cells = anndata.read_h5ad(path).obs
    return cells["label"].to_numpy()[np.argsort(cells.index.str[5:].astype(int))]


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
    "`.h5ad`, CSR": Case(_h5ad("csr"), "cells.h5ad", "labels.h5ad", _read_h5ad),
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


def _step(step: str, name: str, folder: str, n: str) -> None:
    """These hold all the rows, so they run apart: a child's peak starts from its parent's."""
    warnings.simplefilter("ignore")
    case = CASES[name]
    if step == "--make":
        case.make(Path(folder), int(n))
        return
    from sklearn.metrics import adjusted_rand_score

    print(adjusted_rand_score(truth(int(n)), case.read(Path(folder) / case.output)))


def measure(name: str, n: int) -> tuple[int, float]:
    """The command's peak bytes, and the adjusted Rand index of its labels."""
    case, folder = CASES[name], WORK / "formats"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    try:
        in_process("benchmarks.formats", "--make", name, folder, n)
        command = ["fit", "kmeans", folder / case.source, "-k", K, "--seed", 0, *case.arguments]
        command += ["--labels", folder / case.output]
        _, peak = in_process("dask_sketch", *command)
        score, _ = in_process("benchmarks.formats", "--check", name, folder, n)
    finally:
        shutil.rmtree(folder)
    return peak, float(score)


def main() -> None:
    names = [name for name in CASES if any(part in name for part in sys.argv[1:] or [""])]
    measure(names[0], CASES[names[0]].rows)  # compiling takes memory too
    table = []
    for name in names:
        n = CASES[name].rows
        (small, first), (large, second) = measure(name, n), measure(name, 10 * n)
        peaks = (f"{small / 2**20:.0f} MiB", f"{large / 2**20:.0f} MiB", f"{large / small:.2f}")
        table.append([name, f"{n:,}", *peaks, f"{min(first, second):.3f}"])
        print(table[-1], flush=True)
    if len(names) == len(CASES):
        header = ["Input", "Rows", "Peak memory", "At 10× the rows", "Ratio", "Adjusted Rand index"]
        publish("docs/files.md", "formats", header, table)


if __name__ == "__main__":
    _step(*sys.argv[1:]) if sys.argv[1:2] in (["--make"], ["--check"]) else main()
