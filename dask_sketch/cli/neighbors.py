"""`dask-sketch neighbors`."""

from dataclasses import replace
from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.terminal import report


@click.command("neighbors")
@common.output_option("A .parquet, .arrow, .csv or .zarr path for the edges.", required=False)
@click.option(
    "-k",
    "--n-neighbors",
    type=click.IntRange(min=1),
    metavar="N",
    help="Neighbours of each row. The default is 15, or that of a saved index.",
)
@click.option(
    "--metric", type=click.Choice(["euclidean", "cosine"]), help="The default is euclidean."
)
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    help="The least share of the true neighbours to find. The default is 0.95.",
)
@click.option("--queries", metavar="PATH", help="Find these rows' neighbours among SOURCE's.")
@click.option("--save-index", metavar="PATH", help="Save the rows and their cells, as .zarr.")
@common.row_options
@common.source_options
@common.seed_option
@common.scheduler_option
@common.json_option
def command(
    source: common.Source,
    output: str | None,
    overwrite: bool,
    queries: str | None,
    save_index: str | None,
    id_column: str | None,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Write each row's nearest rows in SOURCE, as the columns id, neighbor, rank and distance.

    SOURCE is data, or an index that --save-index wrote. Rows with no ids count from 0. The options
    for reading SOURCE apply to the queries too.
    """
    from dask_sketch.neighbors.nearest import NearestNeighbors

    if output is None and (save_index is None or queries is not None):
        raise click.UsageError("Pass -o for the neighbours, or only --save-index.")
    if output is not None:
        common.check_result_path(output, overwrite, source.path, queries, save_index)
    if save_index is not None:
        common.check_save_path(save_index, overwrite, source.path, queries, output)
    given = {name: value for name, value in options.items() if value is not None}
    source = source.with_ids(id_column)
    with common.scheduling(scheduler):
        if source.is_saved:
            model = common.load(source.path, NearestNeighbors, "data or an index of neighbours")
            if given.get("metric", model.metric) != model.metric:
                raise ValueError(f"The index was built for the {model.metric}. Leave --metric out.")
            model.set_params(**given)
        else:
            model = NearestNeighbors(15, sample_dims=source.sample_dims, random_state=seed or 0)
            model.set_params(**given).fit(source.open())
        facts = {
            "n_rows": model.n_samples_fit_,
            "n_features": model.n_features_in_,
            "metric": model.metric,
        }
        if hasattr(model, "feature_names_in_"):
            facts["columns"] = model.feature_names_in_
        if output is not None:
            asking = None if queries is None else replace(source, path=queries).open()
            written = common.write_result(model.kneighbors_frame(asking), output, overwrite)
            facts |= {"n_neighbors": model.n_neighbors, "recall": model.recall_, "output": written}
        if save_index is not None:
            facts["index"] = common.save(model, save_index, overwrite)
    report(facts, as_json)
