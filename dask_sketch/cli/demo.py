"""`dask-sketch demo`: the whole path, on real data that needs no download."""

import itertools
import logging
from pathlib import Path
from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.terminal import report, say, say_table

_FOLDER = "dask-sketch-demo"
_CHUNK_ROWS = 2**15
_WORKERS = 2


def _new_folder(wanted: str) -> Path:
    """`wanted`, or that with a number, so that an earlier run and its user's edits are kept."""
    from dask_sketch.store.locations import Location, check_writable

    first = Path(wanted).expanduser()
    if first.is_dir() and not any(first.iterdir()):
        return first
    inside = first.is_dir() and wanted != _FOLDER and not (first / "pixels.zarr").exists()
    first = first / _FOLDER if inside else first
    names = itertools.chain([first], (Path(f"{first}-{n}") for n in itertools.count(2)))
    folder = next(name for name in names if not name.exists())
    check_writable(Location.of(folder))
    folder.mkdir(parents=True)
    return folder


def _kernel() -> str | None:
    """The kernel that this process has run, if it has."""
    import numba

    from dask_sketch.kernels.accumulate import accumulate
    from dask_sketch.kernels.jit import processor
    from dask_sketch.kernels.simd import LANES

    if not getattr(accumulate, "signatures", None):
        return None
    return (
        f"tuned ({LANES}-lane vector code, compiled by numba {numba.__version__} for {processor()})"
    )


def _sketch_on_cluster(store: Path, k: int, seed: int) -> tuple[Any, str]:
    from distributed import Client, LocalCluster

    from dask_sketch.sketching.pipeline import sketch

    cluster = LocalCluster(
        n_workers=_WORKERS,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        result = sketch(store, k, random_state=seed)
        kernels = set(client.run(_kernel).values()) - {None}
    return result, ", ".join(sorted(kernels)) or "unknown"


def _draw(photographs: list[Any], palettes: dict[str, Any], path: Path) -> None:
    """Each photograph, and beside it the same in each palette's colours."""
    from matplotlib.figure import Figure
    from sklearn.metrics import pairwise_distances_argmin

    figure = Figure(figsize=(13, 6.2), layout="constrained")
    axes = figure.subplots(len(photographs), 1 + len(palettes))
    for row, photograph in zip(axes, photographs, strict=True):
        row[0].imshow(photograph)
        for panel, colours in zip(row[1:], palettes.values(), strict=True):
            nearest = pairwise_distances_argmin(photograph.reshape(-1, 3), colours)
            panel.imshow((colours / 255).clip(0, 1)[nearest].reshape(photograph.shape))
    for panel, title in zip(axes[0], ["The photographs", *palettes], strict=True):
        panel.set_title(title)
    for panel in axes.flat:
        panel.set_axis_off()
    credit = (
        "Photographs: danielbuechele and vultilion on Flickr, CC BY 2.0, as scikit-learn ships them"
    )
    figure.supxlabel(credit, fontsize="small", color="0.4")
    figure.savefig(path, dpi=100)


@click.command("demo")
@click.option(
    "-o",
    "--output",
    default=_FOLDER,
    metavar="FOLDER",
    help=f"For its files ({_FOLDER}). Nothing is overwritten: another run gets a number.",
)
@click.option("-k", type=click.IntRange(1, 256), default=16, help="The number of colours (16).")
@common.seed_option
@common.json_option
def command(output: str, k: int, seed: int | None, as_json: bool) -> None:
    """Cluster the pixels of two photographs on a local cluster, beside scikit-learn."""
    import numpy as np
    import sklearn.cluster
    import zarr
    from sklearn.datasets import load_sample_images

    from dask_sketch import KMeans

    seed, folder = seed or 0, _new_folder(output)
    photographs = load_sample_images().images
    pixels = np.concatenate([photograph.reshape(-1, 3) for photograph in photographs])
    store, picture = folder / "pixels.zarr", folder / "colours.png"
    zarr.create_array(store, data=pixels, chunks=(_CHUNK_ROWS, 3))
    say(f"Wrote {len(pixels):,} pixels to {store}.", err=True)

    say(f"Sketching on {_WORKERS} local workers. The first run also compiles.", err=True)
    sketch, kernel = _sketch_on_cluster(store, k, seed)
    sketch.save(folder / "sketch.zarr")
    say(f"Decoding {k} colours from {sketch.features.size:,} numbers.", err=True)
    model = KMeans(k, random_state=seed).fit(sketch)

    reference = sklearn.cluster.KMeans(k, random_state=seed).fit(pixels.astype(np.float64))
    loss, peer_loss = -model.score(pixels) / len(pixels), reference.inertia_ / len(pixels)
    palettes = {
        f"{k} colours from the sketch: loss {loss:.0f}": model.cluster_centers_,
        f"scikit-learn, from every pixel: loss {peer_loss:.0f}": reference.cluster_centers_,
    }
    _draw(photographs, palettes, picture)

    facts = {"kernel": kernel, "picture": str(picture), "sketch": str(folder / "sketch.zarr")}
    if as_json:
        facts |= {"n_samples": len(pixels), "loss": loss, "sklearn_loss": peer_loss}  # type: ignore[dict-item]
    else:
        rows = [["dask-sketch", loss, loss / peer_loss], ["scikit-learn", peer_loss, 1]]
        say_table(["", "loss", "ratio"], rows)
    report(facts, as_json)
