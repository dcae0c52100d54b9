"""`dask-sketch fit cca`."""

from dataclasses import replace
from functools import partial
from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.sketch import standardize_option
from dask_sketch.cli.terminal import report


@click.command("cca")
@click.option("-k", type=int, required=True, help="The number of modes.")
@click.option(
    "--maximize",
    type=click.Choice(["correlation", "covariance"]),
    default="correlation",
    help="The default is correlation; covariance gives maximum covariance analysis.",
)
@click.option(
    "--pca-components", type=int, metavar="N", help="The principal components of each field to use."
)
@click.option("--with", "other", metavar="PATH", help="The second field. The default is SOURCE.")
@click.option("--y-var", multiple=True, callback=common.names, metavar="NAMES", help="Its --var.")
@click.option(
    "--y-columns", multiple=True, callback=common.names, metavar="NAMES", help="Its --columns."
)
@standardize_option
@common.output_option("Save the model, for `predict` and dask_sketch.load.", required=False)
@click.option("--maps", metavar="PATH", help="Write the weights and loadings of both fields.")
@click.option("--scores", metavar="PATH", help="Write each row's scores in the first field.")
@click.option("--y-scores", metavar="PATH", help="Write those in the second.")
@partial(common.source_options, several=False)
@common.seed_option
@common.scheduler_option
@common.json_option
def command(
    source: common.Source,
    k: int,
    pca_components: int | None,
    other: str | None,
    y_var: list[str] | None,
    y_columns: list[str] | None,
    output: str | None,
    overwrite: bool,
    maps: str | None,
    scores: str | None,
    y_scores: str | None,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
    **parameters: Any,
) -> None:
    """Coupled modes of SOURCE and a second field on the same rows."""
    from dask_sketch.estimators.cca import CCA

    if not (other or y_var or y_columns):
        raise click.UsageError("Name the second field, with --with, --y-var or --y-columns.")
    sources = source, replace(source, path=other or source.path, var=y_var, columns=y_columns)
    if any(one.is_saved for one in sources):
        raise ValueError("A scan or a sketch does not hold rows to pair. Pass the data.")
    paths = [output, maps, scores, y_scores]
    for place, path in enumerate(paths):
        if path:
            check = common.check_result_path if place else common.check_save_path
            check(path, overwrite, source.path, other, *paths[:place], *paths[place + 1 :])
    model = CCA(
        k,
        n_pca_components="auto" if pca_components is None else pca_components,
        sample_dims=source.sample_dims,
        random_state=seed,
        **parameters,
    )
    with common.scheduling(scheduler):
        X, Y = (one.open(model.center_by) for one in sources)
        model.fit(X, Y)
        facts = {
            "model": "CCA",
            "n_samples": model.n_samples_,
            "singular_values": model.singular_values_.tolist(),
            "variance_kept": model.variance_kept_.tolist(),
        }
        if output:
            facts["output"] = common.save(model, output, overwrite)
        if maps:
            facts["maps"] = common.write_result(model.to_xarray(), maps, overwrite)
        if scores:
            facts["scores"] = common.write_result(model.transform(X), scores, overwrite, "score")
        if y_scores:
            found = model._y.scores(Y, model.get_feature_names_out())
            facts["y_scores"] = common.write_result(found, y_scores, overwrite, "score")
    report(facts, as_json)
