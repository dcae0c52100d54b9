"""`sketch`: from any data to a `Sketch`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dask_sketch.errors import warn_unused
from dask_sketch.features.base import FeatureMap
from dask_sketch.formats.opening import is_openable, open_source
from dask_sketch.inputs.data import open_rows
from dask_sketch.options import Missing, Options, generator, request
from dask_sketch.sketching.bounds import matched_bounds
from dask_sketch.sketching.checkpoints import sketch_resumably
from dask_sketch.sketching.plain import sketch_plainly
from dask_sketch.sketching.private import check_affordable, sketch_privately
from dask_sketch.store.locations import PathLike


def sketch(
    data: Any,
    k: int = 10,
    *,
    kind: str = "fourier",
    features: FeatureMap | None = None,
    size: int | None = None,
    subsample: int | str | None = "auto",
    sample_dims: str | Sequence[str] | None = None,
    weights: Any = None,
    by: Any = None,
    person: Any = None,
    missing: Missing = "skip",
    privacy: Any = None,
    random_state: Any = None,
    compute: bool = True,
    standardize: bool = False,
    operator: str = "auto",
    radii: str = "auto",
    gamma: float | str = "auto",
    sampling: str = "block",
    storage_options: dict[str, Any] | None = None,
    checkpoint: PathLike | None = None,
) -> Any:
    """Read `data` once and reduce it to a `Sketch`.

    Parameters
    ----------
    data : NumPy, dask, zarr or sparse array; DataArray or Dataset; frame; path or URL
    k : the most clusters or components that will be asked of the sketch.
    kind : "fourier" or "quantized" for k-means and mixtures; "covariance" or "quadratic" for PCA;
        "quartic" for ICA; "kernel" for kernel PCA; "robust" for stable mixtures; "cells" for
        k-means on wide rows or with many clusters. A cell of few rows shows those rows.
    features : another sketch's feature map, so that the two can be merged.
    size : m, the number of features. None chooses it.
    subsample : features computed for each row: "auto", a number, or None for all.
    sample_dims : for xarray, the dimensions that index rows. The default is the first.
    weights, by : a weight or a group label for each row, or the name of a column that has them.
    person : whose each row is, given as `by` is. With `Privacy(max_rows=)`, a person is hidden.
    missing : "skip" leaves out rows with NaN or infinity, with one warning; "raise" refuses them.
        "available", with kind="covariance", uses the values that each row has.
    privacy : a `Privacy`, for a differentially private sketch.
    random_state : seeds the feature map. It never seeds privacy noise.
    compute : False gives a lazy object for `dask.compute`, so that sketches can share one read.
    standardize : give each column unit variance, for columns in different units.
    operator : "dense", or the structured "r3", "gr2" or "fastfood".
    radii : the lengths of frequencies: "multiscale", "gaussian" or "adapted".
    gamma : for kind="kernel", the kernel is exp(−gamma ‖x − y‖²). "auto" is 1 / total variance.
    sampling : how features are subsampled: "block", "uniform" or "bernoulli".
    storage_options : for fsspec, when `data` or `checkpoint` is a URL.
    checkpoint : a path at which progress is saved. The same call resumes from it.

    Returns
    -------
    A `Sketch`; with `by`, a dict from each label to its `Sketch`.
    """
    wanted = request(kind, k, size, operator, radii, standardize, gamma)
    rng = generator(random_state)
    options = Options(wanted, features, subsample, sampling, missing, rng, lazy=not compute)
    options.warn_unused()
    if privacy is not None:
        check_affordable(privacy)
        if options.missing == "available":
            raise ValueError(
                'missing="available" has no private form. Leave it out, so that rows with gaps are '
                "skipped, or fill the gaps with a public value."
            )
    elif person is not None:
        raise ValueError(
            "person= says whom privacy should hide, and there is no privacy. Pass "
            "privacy=Privacy(..., max_rows=...), or leave person out."
        )
    if is_openable(data):
        data = open_source(data, storage_options, private=privacy is not None, find_ids=False)
    elif storage_options and checkpoint is None:
        warn_unused(["storage_options"], "on data that is already open")
    like = None if features is None else features.layout
    rows = open_rows(
        data,
        sample_dims=sample_dims,
        weights=weights,
        by=by,
        person=person,
        like=like,
        private=privacy is not None,
    )
    options.check(rows)
    if options.kind in ("cells", "covariance", "pairwise", "quartic"):
        rows = replace(rows, tall=True)

    if checkpoint is not None:
        return sketch_resumably(rows, options, checkpoint, privacy, storage_options)
    if privacy is not None:
        if privacy.max_weight is not None and rows.weights is None:
            warn_unused(["max_weight"], "without weights")
        return sketch_privately(rows, options, matched_bounds(privacy, rows.layout))
    return sketch_plainly(rows, options)
