"""`dask-sketch fit`."""

from typing import Any

import click

from dask_sketch.cli import common, counts, coupled
from dask_sketch.cli.facts import model_facts, show_model
from dask_sketch.cli.predict import write_rows
from dask_sketch.cli.privacy import PrivacyFlags, privacy_options
from dask_sketch.cli.sketch import gamma_option, standardize_option, typed_groups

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


def _feature_weights(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    """From "coslat", from numbers in the columns' order, or from NAME=WEIGHT pairs."""
    if text is None or text == "coslat":
        return text
    items = [item.rpartition("=") for item in text.split(",")]
    try:
        if not any(name for name, _, _ in items):
            return [float(value) for _, _, value in items]
        return {name: value if value == "coslat" else float(value) for name, _, value in items}
    except ValueError:
        raise click.BadParameter("Give coslat, or weights such as sst=1,slp=0.01.") from None


_field_options = common.together(
    click.option(
        "--feature-weights",
        metavar="WEIGHTS",
        callback=_feature_weights,
        help="coslat, for the area of grid cells; or NAME=WEIGHT,… for variables or columns.",
    ),
    click.option(
        "--center-by",
        metavar="NAME",
        callback=common.name,
        help="Remove the mean of each group, such as time.month or a column's values.",
    ),
)


def _load_sketch(source: common.Source, rows: str | None) -> Any:
    from dask_sketch.core.sketch import Sketch
    from dask_sketch.errors import warn_unused
    from dask_sketch.scanning.result import Scan

    if rows or source.var or source.columns or source.sample_dims or source.schema or source.ids:
        raise ValueError(
            "SOURCE is a sketch or a scan, with no rows or columns left to choose or label. "
            "Leave out --var, --columns, --schema, --id-column, --sample-dims and --labels; "
            "`predict` labels data with a model."
        )
    given = [f"--{name}" for name, value in source.text.items() if value is not None]
    warn_unused(given, "on a sketch")
    return common.load(source.path, Sketch | Scan, "data or a sketch or scan")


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
    target: list[str] | None = None,
    groups: list[str] | None = None,
    **parameters: Any,
) -> None:
    import dask_sketch
    from dask_sketch.estimators.pipeline import SavedPipeline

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

    steps = counts.first_steps(parameters, source, bool(private))
    private.check_budget()
    with common.scheduling(scheduler):
        saved = source.is_saved
        center_by = parameters.get("center_by")
        data = (
            _load_sketch(source, rows)
            if saved
            else source.open(
                weights,
                *private.person_names,
                center_by,
                *target or [],
                private=bool(private),
                categories=parameters.get("categories"),
            )
        )
        data = counts.prepared(steps, data, weights, center_by)
        model = getattr(dask_sketch, estimator)(
            k,
            sample_dims=source.sample_dims,
            privacy=private.terms(typed_groups(groups, data, target[0] if target else None)),
            random_state=seed,
            **parameters,
        )
        of_rows: dict[str, Any] = {"person": private.person_in(data)} if private.person else {}
        if estimator == "SketchClassifier" and target and isinstance(data, dask_sketch.Scan):
            if target != [data._by]:
                raise ValueError(f"A scan's groups are the classes. Scan with --by {target[0]}.")
        elif target:
            of_rows["y"] = target[0] if len(target) == 1 else target
        facts = model_facts(model.fit(data, weights=weights, **of_rows))
        if output:
            whole = SavedPipeline.of(*steps, model) if steps else model
            facts["output"] = common.save(whole, output, overwrite)
        if maps:
            facts["maps"] = common.write_result(model.to_xarray(), maps, overwrite)
        if rows:
            facts["rows"] = write_rows(model, data, None, rows, overwrite)
    show_model(model, facts, as_json)


@click.group("fit")
def command() -> None:
    """Learn a model from data, or from a saved scan or sketch."""


@command.command()
@click.option("-k", type=int, required=True, help="The number of clusters.")
@click.option(
    "--decoder",
    default="auto",
    metavar="NAME",
    help="auto, lloyd, mixture, split, clompr, clomp or amp.",
)
@click.option(
    "--metric",
    type=click.Choice(["euclidean", "cosine"]),
    default="euclidean",
    help="With cosine, rows and centres are scaled to unit length.",
)
@click.option("--refine", type=int, default=0, metavar="N", help="Further passes over the rows.")
@click.option(
    "--objective",
    type=click.Choice(["means", "medians"]),
    default="means",
    help="Squared distances (the default), or distances.",
)
@standardize_option
@common.categories_option
@common.missing_option
@_field_options
@_shared_options
def kmeans(**options: Any) -> None:
    """k-means clusters of SOURCE, which is data or a saved sketch."""
    _fit("KMeans", **options)


@command.command()
@click.option("-k", type=int, required=True, help="The number of components.")
@click.option(
    "--covariance-type",
    type=click.Choice(["spherical", "diag", "full", "tied"]),
    default="diag",
    help="The shape of each component. The default is diag.",
)
@common.categories_option
@_field_options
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
@click.option("--rotation", type=click.Choice(["varimax"]), help="Rotate the components.")
@click.option(
    "--clip", type=float, metavar="SIZE", help="With --standardize, bound each value to ± this."
)
@counts.count_options
@click.option("--whiten", is_flag=True, help="Give each score unit variance.")
@click.option(
    "--iterated-power", type=int, metavar="N", help="The most further passes, for nystrom."
)
@standardize_option
@common.missing_option
@_field_options
@_shared_options
def pca(iterated_power: int | None, **options: Any) -> None:
    """Principal components of SOURCE, which is data or a saved sketch."""
    _fit("PCA", iterated_power="auto" if iterated_power is None else iterated_power, **options)


@command.command()
@click.option("-k", type=int, default=8, help="The number of linear experts (8).")
@click.option(
    "--target",
    multiple=True,
    required=True,
    callback=common.names,
    metavar="NAMES",
    help="The columns or variables to predict. An array's columns are named 0, 1, 2…",
)
@_shared_options
def regress(**options: Any) -> None:
    """A non-linear regression in SOURCE, which is data or a saved sketch."""
    _fit("MixtureRegressor", **options)


@command.command()
@click.option("-k", type=int, default=3, help="The number of Gaussians for each class (3).")
@click.option(
    "--target",
    required=True,
    callback=common.name,
    metavar="NAME",
    help="The column or variable with each row's class.",
)
@click.option(
    "--groups",
    multiple=True,
    callback=common.names,
    metavar="LABELS",
    help="With --epsilon, the public list of classes.",
)
@_shared_options
def classify(target: str, **options: Any) -> None:
    """A classifier of the rows of SOURCE."""
    if options["groups"] and not options["private"]:
        raise click.UsageError("--groups goes with --epsilon.")
    _fit("SketchClassifier", target=[target], **options)


@command.command()
@click.option("-k", type=int, required=True, help="The number of components.")
@click.option("--size", type=int, metavar="M", help="The most fourth moments to keep.")
@standardize_option
@_shared_options
def ica(**options: Any) -> None:
    """Independent components of SOURCE, which is data or a quartic sketch."""
    _fit("ICA", **options)


@command.command("kernel-pca")
@click.option("-k", type=int, required=True, help="The number of components.")
@gamma_option
@click.option("--size", type=int, metavar="M", help="The most values in the sketch.")
@standardize_option
@_shared_options
def kernel_pca(**options: Any) -> None:
    """Kernel principal components of SOURCE, which is data or a kernel sketch."""
    _fit("KernelPCA", **options)


@command.command()
@click.option("-k", type=int, required=True, help="The number of subspaces.")
@click.option("--dimension", type=int, required=True, help="1 for lines, 2 for planes, and so on.")
@standardize_option
@_shared_options
def subspaces(**options: Any) -> None:
    """Subspace clusters of SOURCE, which is data or a saved sketch."""
    _fit("SubspaceClustering", **options)


@command.command()
@click.option("-k", type=int, required=True, help="The number of components.")
@_shared_options
def stable(**options: Any) -> None:
    """A mixture of heavy-tailed stable laws of SOURCE, which is data or a robust sketch."""
    _fit("StableMixture", **options)


_field_options(coupled.command)  # adds them in place
command.add_command(coupled.command)
