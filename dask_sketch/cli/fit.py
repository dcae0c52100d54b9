"""`dask-sketch fit`."""

from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.facts import model_facts, show_model
from dask_sketch.cli.predict import write_rows
from dask_sketch.cli.privacy import PrivacyFlags, privacy_options
from dask_sketch.cli.sketch import standardize_option

_shared_options = common.together(
    common.output_option("Save the model, for `predict` and dask_sketch.load.", required=False),
    click.option("--maps", metavar="PATH", help="Write the fitted arrays with their coordinates."),
    click.option(
        "--labels", "--scores", "rows", metavar="PATH", help="Write each row's label or scores."
    ),
    common.row_options,
    common.weights_option,
    common.source_options,
    privacy_options,
    common.seed_option,
    common.scheduler_option,
    common.json_option,
)


def _load_sketch(source: common.Source, rows: str | None) -> Any:
    from dask_sketch.errors import warn_unused
    from dask_sketch.result import Sketch

    if rows or source.var or source.columns or source.sample_dims or source.schema or source.ids:
        raise ValueError(
            "SOURCE is a sketch, which has no rows or columns left to choose or label. Leave out "
            "--var, --columns, --schema, --id-column, --sample-dims and --labels; `predict` labels "
            "data with a model."
        )
    given = [f"--{name}" for name, value in source.text.items() if value is not None]
    warn_unused(given, "on a sketch")
    return common.load(source.path, Sketch, "data or a sketch")


def _fit(
    estimator: str,
    k: int,
    source: common.Source,
    output: str | None,
    overwrite: bool,
    maps: str | None,
    rows: str | None,
    id_column: str | None,
    weights: str | None,
    private: PrivacyFlags,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
    **parameters: Any,
) -> None:
    import dask_sketch

    if rows and private:
        raise click.UsageError("Rows' labels are not private. Save the model, then run `predict`.")
    if rows or id_column:
        source = source.with_ids(id_column)
    inputs = (source.path, private.ledger)
    if output:
        common.check_save_path(output, overwrite, *inputs, maps, rows)
    if maps:
        common.check_result_path(maps, overwrite, *inputs, output, rows)
        if maps.lower().endswith(".npy"):
            raise ValueError(
                "--maps writes several arrays. End it with .zarr, .nc, .csv or .parquet."
            )
    if rows:
        common.check_result_path(rows, overwrite, *inputs, output, maps)

    private.check_budget()
    with common.scheduling(scheduler):
        saved = source.is_saved
        data = (
            _load_sketch(source, rows)
            if saved
            else source.open(weights, private.person, private=bool(private))
        )
        model = getattr(dask_sketch, estimator)(
            k,
            sample_dims=source.sample_dims,
            privacy=private.terms(),
            random_state=seed,
            **parameters,
        )
        of_rows = {"person": private.person} if private.person else {}
        facts = model_facts(model.fit(data, weights=weights, **of_rows))
        if output:
            facts["output"] = common.save(model, output, overwrite)
        if maps:
            facts["maps"] = common.write_result(model.to_xarray(), maps, overwrite)
        if rows:
            facts["rows"] = write_rows(model, data, None, rows, overwrite)
    show_model(facts, as_json)


@click.group("fit")
def command() -> None:
    """Learn a model from data, or from a saved sketch."""


@command.command()
@click.option("-k", type=int, required=True, help="The number of clusters.")
@click.option(
    "--decoder", default="auto", metavar="NAME", help="auto, mixture, split, clompr, clomp or amp."
)
@click.option("--refine", type=int, default=0, metavar="N", help="Further passes over the rows.")
@click.option(
    "--objective",
    type=click.Choice(["means", "medians"]),
    default="means",
    help="Squared distances (the default), or distances.",
)
@standardize_option
@_shared_options
def kmeans(**options: Any) -> None:
    """k-means clusters of SOURCE, which is data or a saved sketch."""
    _fit("KMeans", **options)


@command.command()
@click.option("-k", type=int, required=True, help="The number of components.")
@click.option(
    "--covariance-type",
    type=click.Choice(["spherical", "diag", "full"]),
    default="diag",
    help="The shape of each component. The default is diag.",
)
@_shared_options
def gmm(**options: Any) -> None:
    """A Gaussian mixture of SOURCE, which is data or a saved sketch."""
    _fit("GaussianMixture", **options)


@command.command()
@click.option("-k", type=int, required=True, help="The number of components.")
@click.option(
    "--method",
    type=click.Choice(["auto", "exact", "nystrom", "quadratic"]),
    default="auto",
    help="The default is exact where the covariance fits, and else nystrom.",
)
@click.option("--size", type=int, metavar="M", help="The number of values in the sketch.")
@click.option("--whiten", is_flag=True, help="Give each score unit variance.")
@click.option(
    "--iterated-power", type=int, metavar="N", help="The most further passes, for nystrom."
)
@standardize_option
@common.missing_option
@_shared_options
def pca(iterated_power: int | None, **options: Any) -> None:
    """Principal components of SOURCE, which is data or a saved sketch."""
    _fit("PCA", iterated_power="auto" if iterated_power is None else iterated_power, **options)
