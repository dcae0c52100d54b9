"""`dask-sketch predict`."""

from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.terminal import report

# For each model, what it can give and the method that does. The first is the default.
_RESULTS = {
    "KMeans": {"label": "predict", "distance": "transform"},
    "GaussianMixture": {
        "label": "predict",
        "probability": "predict_proba",
        "log-density": "score_samples",
    },
    "PCA": {"score": "transform", "anomaly": "anomaly_score"},
    "CCA": {"score": "transform"},
    "KernelPCA": {"score": "transform"},
    "ICA": {"source": "transform"},
    "SubspaceClustering": {"label": "predict"},
    "SketchClassifier": {"label": "predict", "probability": "predict_proba"},
    "MixtureRegressor": {"prediction": "predict", "std": "predict"},
}
_RESULTS["StableMixture"] = _RESULTS["GaussianMixture"]


def _result(model: Any, what: str | None) -> tuple[str, str]:
    methods = _RESULTS[type(model).__name__]
    what = what or next(iter(methods))
    if what not in methods:
        raise ValueError(
            f"A {type(model).__name__} gives no {what}. Use --what {'|'.join(methods)}."
        )
    return what.replace("-", "_"), methods[what]


def write_rows(model: Any, data: Any, what: str | None, output: str, overwrite: bool) -> str:
    """Write the model's result for each row, and give the path to show."""
    name, method = _result(model, what)
    result = model.predict(data, True)[1] if name == "std" else getattr(model, method)(data)
    return common.write_result(result, output, overwrite, name)


@click.command("predict")
@click.argument("model")
@common.output_option("A .zarr, .nc, .tif, .h5ad, .npy, .parquet, .arrow or .csv path.")
@click.option(
    "--what",
    type=click.Choice(list({name: None for results in _RESULTS.values() for name in results})),
    help="The default is the label, scores, sources or prediction.",
)
@click.option(
    "--missing",
    type=click.Choice(["available"]),
    help="Use the values that a row with gaps has, as k-means or PCA fitted with this option does.",
)
@common.row_options
@common.source_options
@common.scheduler_option
@common.json_option
def command(
    model: str,
    source: common.Source,
    output: str,
    overwrite: bool,
    what: str | None,
    missing: str | None,
    id_column: str | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Apply MODEL, saved by `fit -o`, to each row of SOURCE.

    A row with NaN or infinity gets the label -1, or scores of NaN, unless --missing is available.
    """
    from dask_sketch.estimators.base import SketchEstimator
    from dask_sketch.estimators.cca import CCA
    from dask_sketch.estimators.pipeline import SavedPipeline

    common.check_result_path(output, overwrite, model, source.path)
    kinds = SketchEstimator | CCA | SavedPipeline
    saved = common.load(model, kinds, "a model. Make one with `dask-sketch fit ... -o`")
    *steps, fitted = saved if isinstance(saved, SavedPipeline) else [saved]
    name, _ = _result(fitted, what)
    layout = (steps[0] if steps else fitted)._layout
    if source.sample_dims and layout and set(source.sample_dims) != set(layout.sample_dims):
        raise ValueError("The model's features fix the sample dimensions. Leave --sample-dims out.")
    fitted.set_params(sample_dims=source.sample_dims)
    if missing and "missing" not in fitted.get_params():
        raise ValueError(f"A {type(fitted).__name__} needs whole rows. Leave --missing out.")
    if missing:
        fitted.set_params(missing=missing)
    with common.scheduling(scheduler):
        data = source.with_ids(id_column).open(getattr(fitted, "center_by", None), like=layout)
        for step in steps:
            data = step.transform(data)
        written = write_rows(fitted, data, what, output, overwrite)
    report({"model": type(fitted).__name__, "result": name, "output": written}, as_json)
