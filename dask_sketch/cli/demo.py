"""`dask-sketch demo`: the whole path, on real data that needs no download."""

import itertools
import logging
from pathlib import Path
from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.facts import scan_facts, show_scan
from dask_sketch.cli.terminal import report, say, say_table

_FOLDER = "dask-sketch-demo"
_CHUNK_ROWS = 2**15
_WORKERS = 2
_CHANNELS = ["red", "green", "blue"]
_FILES = {
    "report": "report.html",
    "picture": "colours.png",
    "scan": "scan.zarr",
    "sketch": "sketch.zarr",
}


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


def _scan_on_cluster(store: Path, k: int, seed: int) -> tuple[Any, str]:
    """The scan of `store`, and the kernel that the workers used."""
    from distributed import Client, LocalCluster

    from dask_sketch import scan

    cluster = LocalCluster(
        n_workers=_WORKERS,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        result = scan(store, k, random_state=seed)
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
    """Scan the pixels of two photographs once, describe and cluster them, and find neighbours."""
    import numpy as np
    import sklearn.cluster
    import zarr
    from sklearn.datasets import load_sample_images

    from dask_sketch import KMeans, NearestNeighbors
    from dask_sketch.scanning.report import page

    seed, folder = seed or 0, _new_folder(output)
    paths = {name: folder / file for name, file in _FILES.items()}
    photographs = load_sample_images().images
    pixels = np.concatenate([photograph.reshape(-1, 3) for photograph in photographs])
    store = folder / "pixels.zarr"
    zarr.create_array(store, data=pixels, chunks=(_CHUNK_ROWS, 3))
    say(f"Wrote {len(pixels):,} pixels to {store}.", err=True)

    say(f"1. Scanning them once, on {_WORKERS} local workers. A first run also compiles.", err=True)
    scan, kernel = _scan_on_cluster(store, k, seed)
    scan.save(paths["scan"])
    scan.sketch.save(paths["sketch"])

    say("2. Writing a report of what the scan saw.", err=True)
    paths["report"].write_text(page(scan), "utf-8")

    say(f"3. Fitting {k} colours to the scan, and scikit-learn's to every pixel.", err=True)
    model = KMeans(k, random_state=seed).fit(scan)
    reference = sklearn.cluster.KMeans(k, random_state=seed).fit(pixels.astype(np.float64))
    loss, peer_loss = -model.score(pixels) / len(pixels), reference.inertia_ / len(pixels)
    palettes = {
        f"{k} colours from the scan: loss {loss:.0f}": model.cluster_centers_,
        f"scikit-learn, from every pixel: loss {peer_loss:.0f}": reference.cluster_centers_,
    }
    _draw(photographs, palettes, paths["picture"])

    say("4. Finding the pixel that is nearest to each colour.", err=True)
    nearest = NearestNeighbors(1).fit(store).kneighbors(model.cluster_centers_)[1][:, 0]

    facts: dict[str, Any] = {"kernel": kernel} | {name: str(path) for name, path in paths.items()}
    if as_json:
        facts |= {"n_samples": len(pixels), "loss": loss, "sklearn_loss": peer_loss}
        facts |= {"cluster_centers": model.cluster_centers_, "nearest_pixels": nearest}
    else:
        show_scan(scan_facts(scan), as_json)
        clusters = zip(model.cluster_centers_, model.weights_, nearest, strict=True)
        lines = [[*centre.round(), f"{share:.1%}", pixel] for centre, share, pixel in clusters]
        say_table([*_CHANNELS, "share", "nearest pixel"], lines)
        say()
        lines = [["dask-sketch", loss, loss / peer_loss], ["scikit-learn", peer_loss, 1]]
        say_table(["", "loss", "ratio"], lines)
        say()
    report(facts, as_json)
