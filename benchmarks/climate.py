"""Climate analyses beside xeofs. Name parts to run only those: agreement wide.

With `--large`, xeofs takes the widest cube too, for which it needs about 15 GB of memory.
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import dask_sketch as dsk
from benchmarks import datasets
from benchmarks.harness import WORK, in_process, publish, run_parts

PAGE = "docs/pca-methods.md"
FILES = {"ostia_monthly.nc": "surface_temperature", "A1B_north_america.nc": "air_temperature"}
N_MODES, N_WIDE_MODES = 5, 50
N_STEPS, STEPS_PER_CHUNK, N_LONGITUDES = 4000, 40, 400
FEW_LATITUDES, MANY_LATITUDES = 60, 250


def by_xeofs(cube: xr.DataArray, k: int, options: dict[str, Any], **solver: Any) -> Any:
    """The xeofs model that answers to these options of `PCA`."""
    import xeofs

    if by := options.get("center_by"):
        cube = (cube.groupby(by) - cube.groupby(by).mean()).reset_coords(drop=True)
    standardize, coslat = options.get("standardize", False), "feature_weights" in options
    model = xeofs.single.EOF(k, standardize=standardize, use_coslat=coslat, **solver)
    model.fit(cube, "time")
    return xeofs.single.EOFRotator(k, rtol=1e-10).fit(model) if "rotation" in options else model


def agreement() -> None:
    table = []
    for name, variable in FILES.items():
        if not (datasets.DATA / name).exists():
            print(f"Skipping {name}, which is not installed.")
            return
        cube = xr.load_dataset(datasets.DATA / name)[variable].reset_coords(drop=True)
        # The second file has one step a year, so its groups are three periods of 80 years.
        cube = cube.assign_coords(period=("time", np.arange(len(cube)) // 80))
        weighted = {"feature_weights": "coslat"}
        centred = weighted | {"center_by": "time.month" if "monthly" in name else "period"}
        analyses = {
            "weighted": weighted,
            "weighted, standardized": weighted | {"standardize": True},
            "weighted anomalies": centred,
            "those, rotated": centred | {"rotation": "varimax"},
        }
        for label, options in analyses.items():
            ours = dsk.PCA(N_MODES, **options).fit(cube)
            theirs = by_xeofs(cube.astype(np.float64), N_MODES, options, solver="full")
            error = np.abs(ours.explained_variance_ / theirs.explained_variance().values - 1).max()
            maps = theirs.components().rename(mode="component").drop_vars("component")
            cosines = abs((ours.to_xarray().components * maps).sum(cube.dims[1:]))
            table.append([name, label, f"{error:.0e}", f"{float(cosines.min()):.6f}"])
    publish(PAGE, "agreement", ["file", "modes", "error in a variance", "least cosine"], table)


def write_wide(n_latitudes: int) -> Path:
    """A daily field with seasons, 200 modes whose variances fall as 1 / rank, and noise."""
    import dask.array as da

    path, n, grid = WORK / f"reanalysis-{n_latitudes}.zarr", N_STEPS, (n_latitudes, N_LONGITUDES)
    if path.exists():
        return path
    rng, days = np.random.default_rng(0), xr.date_range("2000", periods=n)
    modes = rng.standard_normal((200, np.prod(grid)), np.float32)
    scores = (rng.normal(size=(n, 200)) / np.sqrt(np.arange(1, 201))).astype(np.float32)
    scores[:, -1] = 5 * np.sin(2 * np.pi * days.dayofyear / 365)

    def chunk(block_id: tuple[int, ...]) -> np.ndarray:
        values = scores[block_id[0] * STEPS_PER_CHUNK :][:STEPS_PER_CHUNK] @ modes
        values += np.random.default_rng(block_id).random(values.shape, np.float32) + 280
        return values.reshape(-1, *grid)

    chunks = da.core.normalize_chunks((STEPS_PER_CHUNK, -1, -1), (n, *grid))
    values = da.map_blocks(chunk, chunks=chunks, meta=np.empty((0, 0, 0), np.float32), name="field")
    coords = {"time": days, "lat": np.linspace(-89, 89, grid[0]), "lon": np.arange(grid[1]) * 0.9}
    field = xr.Dataset({"t": (("time", "lat", "lon"), values)}, coords)
    field.to_zarr(path, encoding={"t": {"compressors": None}}, consolidated=False)
    return path


def run_wide(who: str, n_latitudes: int) -> None:
    """Print the wall and CPU seconds from the store to the scores, and the modes' variance."""
    if who == "xeofs":
        import xeofs  # noqa: F401  (so that its import is not timed)

    options = {"feature_weights": "coslat", "center_by": "time.month"}
    cube, make = xr.open_zarr(write_wide(n_latitudes), consolidated=False)["t"], dsk.PCA
    wall, cpu = time.perf_counter(), time.process_time()
    if who == "xeofs":
        model = by_xeofs(cube.load(), N_WIDE_MODES, options, random_state=0)
        model.scores().load()
        variance = float(model.explained_variance().sum())
    else:
        model = make(N_WIDE_MODES, **options)
        model.fit_transform(cube).load()
        variance = model.explained_variance_.sum()
    print(time.perf_counter() - wall, time.process_time() - cpu, variance)


def wide() -> None:
    runs = [(FEW_LATITUDES, "dask-sketch"), (FEW_LATITUDES, "xeofs")]
    runs.append((MANY_LATITUDES, "dask-sketch"))
    if "--large" in sys.argv:  # xeofs then needs about 16 GB
        runs.append((MANY_LATITUDES, "xeofs"))
    table = []
    for n_latitudes, who in runs:
        write_wide(n_latitudes)
        output, peak = in_process("benchmarks.climate", "--one", who, n_latitudes)
        wall, cpu, variance = map(float, output.split())
        figures = f"{wall:.1f}", f"{cpu:.1f}", f"{peak / 1e9:.2f}", f"{variance:.1f}"
        table.append([f"{n_latitudes * N_LONGITUDES:,}", who, *figures])
    header = ["columns", "", "seconds", "CPU seconds", "peak GB", "variance found"]
    publish(PAGE, "reanalysis", header, table)


def main(*names: str) -> None:
    if names[:1] == ("--one",):
        run_wide(names[1], int(names[2]))
    else:
        run_parts([agreement, wide], [name for name in names if name != "--large"])


if __name__ == "__main__":
    main(*sys.argv[1:])
