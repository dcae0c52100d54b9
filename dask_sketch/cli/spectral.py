"""`dask-sketch spectral`."""

from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.terminal import report


@click.command("spectral")
@common.output_option("A .zarr, .nc, .tif, .npy, .parquet, .arrow or .csv path for the labels.")
@click.option("-k", "--n-clusters", type=click.IntRange(min=1), required=True, metavar="N")
@click.option(
    "--n-neighbors",
    type=click.IntRange(min=1),
    default=10,
    show_default=True,
    help="How many other rows each is joined to.",
)
@click.option(
    "--metric", type=click.Choice(["euclidean", "cosine"]), default="euclidean", show_default=True
)
@click.option(
    "--affinity",
    type=click.Choice(["nearest_neighbors", "precomputed"]),
    default="nearest_neighbors",
    show_default=True,
    help="With precomputed, SOURCE is the graph's square matrix of weights.",
)
@common.row_options
@common.source_options
@common.seed_option
@common.scheduler_option
@common.json_option
def command(
    source: common.Source,
    output: str,
    overwrite: bool,
    id_column: str | None,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Cluster the graph of the rows' neighbours in SOURCE, and write each row's label.

    A row with a missing value gets the label -1.
    """
    import numpy as np

    from dask_sketch.neighbors.spectral import SpectralClustering, labelled

    common.check_result_path(output, overwrite, source.path)
    model = SpectralClustering(sample_dims=source.sample_dims, random_state=seed or 0, **options)
    with common.scheduling(scheduler):
        labels = labelled(model, source.with_ids(id_column).open())
        written = common.write_result(labels, output, overwrite, "label")
    facts = {
        "n_rows": len(model.labels_),
        "n_edges": model.affinity_matrix_.nnz // 2,
        "sizes": np.bincount(model.labels_[model.labels_ >= 0], minlength=model.n_clusters),
    }
    if hasattr(model, "feature_names_in_"):
        facts["columns"] = model.feature_names_in_
    report({**facts, "output": written}, as_json)
