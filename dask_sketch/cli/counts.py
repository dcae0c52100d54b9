"""The options that prepare counts for a model, and are saved with it."""

from typing import Any

import click

from dask_sketch.cli import common

count_options = common.together(
    click.option(
        "--log-normalize",
        is_flag=True,
        help="Scale each row to one sum, and take log(1 + x).",
    ),
    click.option("--target-sum", type=float, metavar="SUM", help="That sum. The default is 10000."),
    click.option(
        "--variable-features",
        type=click.IntRange(min=1),
        metavar="N",
        help="Then keep the N columns that vary most for their mean.",
    ),
)


def first_steps(parameters: dict[str, Any], source: common.Source, is_private: bool) -> list[Any]:
    """The transformers that `count_options` ask for. Those are taken out of `parameters`."""
    import dask_sketch as dsk

    steps: list[Any] = []
    logs, target = parameters.pop("log_normalize", False), parameters.pop("target_sum", None)
    if logs or target is not None:
        target = 1e4 if target is None else target
        steps.append(dsk.LogNormalizer(target, sample_dims=source.sample_dims))
    if count := parameters.pop("variable_features", None):
        steps.append(dsk.VariableFeatures(count, sample_dims=source.sample_dims))
    if steps and is_private:
        raise click.UsageError(
            "--log-normalize and --variable-features have no private form. Normalise the rows "
            "beforehand, and choose the columns from public knowledge."
        )
    if steps and source.is_saved:
        raise click.UsageError("--log-normalize and --variable-features need rows. Fit the data.")
    return steps


def prepared(steps: list[Any], data: Any, *of_rows: str | None) -> Any:
    """`data` after the `steps`, which are fitted. `of_rows` name the weights and the groups."""
    own = {*getattr(data, "columns", ()), *getattr(data, "data_vars", ())}
    if steps and (taken := [name for name in of_rows if name in own]):
        raise ValueError(
            f"Column {taken[0]!r} would be taken for a count. Keep it in the obs of an .h5ad file, "
            "or as a coordinate."
        )
    for step in steps:
        data = step.fit_transform(data)
    return data
