"""`dask-sketch project`."""

import secrets
from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.terminal import report

_METHODS = ("auto", "hadamard", "sparse", "gaussian", "sign", "orthogonal", "hashing")


def _filled_chunk(chunk: Any, value: float) -> Any:
    import numpy as np
    import scipy.sparse

    if not scipy.sparse.issparse(chunk):
        return np.where(np.isnan(chunk), value, chunk)
    chunk = chunk.copy()
    chunk.data = _filled_chunk(chunk.data, value)
    return chunk


def _filled(data: Any, value: float) -> Any:
    if not hasattr(data, "fillna"):
        from dask.array.utils import meta_from_array

        from dask_sketch.sources.annotated import names_on, with_names

        if data.dtype.kind != "f":
            return data
        if hasattr(data, "map_blocks"):
            result = data.map_blocks(_filled_chunk, value, meta=meta_from_array(data))
        else:
            result = _filled_chunk(data, value)
        return with_names(result, names) if (names := names_on(data)) else result
    if not hasattr(data, "columns"):
        return data.fillna(value)
    from dask_sketch.sources.frames import filled

    return filled(data, value)


@click.command("project")
@common.output_option("A .zarr, .nc, .tif, .h5ad, .npy, .parquet, .arrow or .csv path.")
@click.option(
    "-k",
    "--n-components",
    type=click.IntRange(min=1),
    metavar="N",
    help="Columns in the result. The default is the fewest that keep to --eps.",
)
@click.option(
    "--eps",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.1,
    show_default=True,
    help="Keep squared distances within 1 ± this.",
)
@click.option("--method", type=click.Choice(_METHODS), default="auto", show_default=True)
@click.option("--fill", type=float, metavar="VALUE", help="Use this in place of missing values.")
@click.option("--distortion", is_flag=True, help="Measure it on sampled pairs, in one more read.")
@common.row_options
@common.source_options
@common.seed_option
@common.scheduler_option
@common.json_option
def command(
    source: common.Source,
    output: str,
    overwrite: bool,
    n_components: int | None,
    eps: float,
    method: Any,
    fill: float | None,
    distortion: bool,
    id_column: str | None,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Write the rows of SOURCE with fewer columns and nearly the same distances.

    To put other data in the same space, give the seed, method and number of components that
    this prints, and the columns in the same order. A row with NaN or infinity comes out as NaN.
    """
    from dask_sketch.embed.projection import RandomProjection
    from dask_sketch.errors import warn, warn_unused
    from dask_sketch.sources.columns import is_id, listed

    common.check_result_path(output, overwrite, source.path)
    if n_components and eps != RandomProjection().eps and not (distortion or method == "hashing"):
        warn_unused(["--eps"], "with -k, which sets the number of columns")
    seed = secrets.randbelow(2**32) if seed is None else seed
    model = RandomProjection(
        n_components or "auto",
        eps=eps,
        method=method,
        sample_dims=source.sample_dims,
        random_state=seed,
    )
    with common.scheduling(scheduler):
        data = source.with_ids(id_column).open()
        data = data if fill is None else _filled(data, fill)
        model.fit(data)
        facts = {
            "n_features": model.n_features_in_,
            "n_components": model.n_components_,
            "method": model.method_,
            "seed": seed if as_json else str(seed),  # with no commas, so that it can be pasted
        }
        if hasattr(model, "feature_names_in_"):
            facts["columns"] = model.feature_names_in_
            if ids := [name for name in model.feature_names_in_ if is_id(name)]:
                warn(
                    f"The column(s) {listed(ids)} look like ids, and count in the distances. Pass "
                    "--id-column to keep one beside the result, or choose others with --columns."
                )
        if distortion:
            found = model.distortion(data)
            facts["distortion"] = {
                "n_pairs": len(found.ratios),
                "worst": found.worst,
                "within_eps": found.within,
            }
        written = common.write_result(model.transform(data), output, overwrite, "projection")
    report({**facts, "output": written}, as_json)
