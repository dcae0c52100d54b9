"""`sketch`: from any data to a `Sketch`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

from dask_sketch.errors import warn_unused
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.categories import Declared
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.privacy.terms import Privacy
from dask_sketch.sketching.checkpoints import sketch_resumably
from dask_sketch.sketching.options import Missing, Options, generator, request
from dask_sketch.sketching.plain import sketch_plainly
from dask_sketch.sketching.private import check_affordable, refuse_person, sketch_privately
from dask_sketch.store.locations import PathLike
from dask_sketch.typing import Data, Dims, Kind, OperatorName, PerRow, Radii, SamplingScheme, Seed

if TYPE_CHECKING:
    from dask.delayed import Delayed

    from dask_sketch.core.sketch import Sketch
    from dask_sketch.privacy.terms import Privacy


class _Keywords(TypedDict, total=False):
    """The arguments of `sketch` that do not change the type of its result."""

    kind: Kind
    features: FeatureMap | None
    size: int | None
    subsample: int | Literal["auto"] | None
    sample_dims: Dims
    weights: Any
    person: Any
    categories: Declared | None
    missing: Missing
    privacy: Privacy | None
    random_state: Seed
    standardize: bool
    operator: OperatorName
    radii: Radii
    gamma: float | Literal["auto"]
    sampling: SamplingScheme
    storage_options: dict[str, Any] | None
    checkpoint: PathLike | None


@overload
def sketch(
    data: Data,
    k: int = ...,
    *,
    by: None = ...,
    compute: Literal[True] = ...,
    **keywords: Unpack[_Keywords],
) -> Sketch: ...
@overload
def sketch(
    data: Data,
    k: int = ...,
    *,
    by: Data,
    compute: Literal[True] = ...,
    **keywords: Unpack[_Keywords],
) -> dict[Any, Sketch]: ...
@overload
def sketch(
    data: Data,
    k: int = ...,
    *,
    by: Data | None = ...,
    compute: Literal[False],
    **keywords: Unpack[_Keywords],
) -> Delayed: ...
@overload
def sketch(
    data: Data, k: int = ..., *, by: Data | None = ..., compute: bool, **keywords: Unpack[_Keywords]
) -> Any: ...
def sketch(
    data: Data,
    k: int = 10,
    *,
    kind: Kind = "fourier",
    features: FeatureMap | None = None,
    size: int | None = None,
    subsample: int | Literal["auto"] | None = "auto",
    sample_dims: Dims = None,
    weights: PerRow = None,
    by: Data | None = None,
    person: PerRow = None,
    categories: Declared | None = None,
    missing: Missing = "skip",
    privacy: Privacy | None = None,
    random_state: Seed = None,
    compute: bool = True,
    standardize: bool = False,
    operator: OperatorName = "auto",
    radii: Radii = "auto",
    gamma: float | Literal["auto"] = "auto",
    sampling: SamplingScheme = "block",
    storage_options: dict[str, Any] | None = None,
    checkpoint: PathLike | None = None,
) -> Any:
    """Read `data` once and reduce it to a `Sketch`.

    Parameters
    ----------
    data : data
        A NumPy, dask, zarr or sparse array, a `DataArray` or `Dataset`, a table, or whatever
        `open_data` opens, such as a path or URL.
    k : int, default 10
        The most clusters or components that will be asked of the sketch.
    kind : str, default "fourier"
        "fourier" or "quantized" for k-means and mixtures; "cells" for k-means on wide rows or with
        many clusters; "covariance" or "quadratic" for PCA; "quartic" for ICA; "kernel" for kernel
        PCA; "robust" for stable mixtures. A cell of few rows shows those rows.
    features : FeatureMap, optional
        Another sketch's feature map, so that the two can be merged. It fixes `k`, `kind`, `size`,
        `standardize`, `operator` and `radii`.
    size : int, optional
        The number of features, m. None chooses it.
    subsample : int, "auto" or None, default "auto"
        The features computed for each row. None computes all.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows. The default is the first.
    weights : array or str, optional
        A weight for each row, or the name of the column that has them.
    by : array or str, optional
        A group label for each row, or the name of the column that has them.
    person : array, str or list of str, optional
        Whose each row is, given as `by` is, or as the names of several columns that together tell.
        With `Privacy(max_rows=)`, a person is hidden.
    categories : dict, optional
        The values of some text columns, as in `{"site": ["NA", "EU"]}`. Each value becomes a
        feature that is 0 or 1, and so does "other", which takes the rest.
    missing : {"skip", "raise", "available"}, default "skip"
        "skip" leaves out rows with NaN or infinity, with one warning, and "raise" refuses them.
        "available", with kind="covariance", uses the values that each row has.
    privacy : Privacy, optional
        Makes the sketch differentially private.
    random_state : int, Generator or RandomState, optional
        Seeds the feature map. It never seeds privacy noise.
    compute : bool, default True
        False gives a lazy object for `dask.compute`, so that sketches can share one read.
    standardize : bool, default False
        Whether to give each column unit variance, for columns in different units.
    operator : {"auto", "dense", "r3", "gr2", "fastfood"}, default "auto"
        How the frequencies are held. The last three are products of Hadamard transforms.
    radii : {"auto", "multiscale", "gaussian", "adapted"}, default "auto"
        The law of the frequencies' lengths.
    gamma : float or "auto", default "auto"
        For kind="kernel", the kernel is exp(−gamma ‖x − y‖²). "auto" is 1 / total variance.
    sampling : {"block", "uniform", "bernoulli"}, default "block"
        How each row's features are subsampled.
    storage_options : dict, optional
        For fsspec, when `data` or `checkpoint` is a URL.
    checkpoint : str or path-like, optional
        Where progress is saved. The same call resumes from it.

    Returns
    -------
    Sketch, dict or Delayed
        With `by`, a dict from each label to its `Sketch`. With `compute=False`, either is lazy.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       chapters 2, 4 and 5.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal([[0, 0]] * 600 + [[10, 10]] * 400, 0.1)
    >>> sketch = dsk.sketch(rows, k=2, random_state=0)
    >>> dsk.KMeans(2, random_state=0).fit(sketch).weights_.round(1).tolist()
    [0.6, 0.4]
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
        refuse_person()
    like, private = None if features is None else features.layout, privacy is not None
    given, data = (
        data,
        opened(
            data, storage_options, like=like, private=private, keep_ids=False, categories=categories
        ),
    )
    if data is given and storage_options and checkpoint is None:
        warn_unused(["storage_options"], "on data that is already open")
    rows = open_rows(
        data,
        sample_dims=sample_dims,
        weights=weights,
        by=by,
        person=person,
        like=like,
        private=private,
        categories=categories,
    )
    options.check(rows)
    if features is not None and like is not None and rows.layout is not None:
        layout = like.with_units(rows.layout.units)
        if layout is not like:
            options = replace(options, features=replace(features, layout=layout))
    if options.maker._wants_tall_blocks:
        rows = replace(rows, tall=True)

    if checkpoint is not None:
        return sketch_resumably(rows, options, checkpoint, privacy, storage_options)
    if privacy is not None:
        return sketch_privately(rows, options, privacy)
    return sketch_plainly(rows, options)
