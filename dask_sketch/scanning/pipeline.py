"""`scan`: from any data to a `Scan`."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from dask_sketch import limits
from dask_sketch.core.loading import load
from dask_sketch.errors import check_count, check_number, warn_unused
from dask_sketch.features.categories import Declared
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.privacy.terms import Privacy
from dask_sketch.scanning import reading
from dask_sketch.scanning.private import scan_privately
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching import passes
from dask_sketch.sketching.options import generator
from dask_sketch.sketching.private import check_affordable, refuse_person
from dask_sketch.store.locations import PathLike
from dask_sketch.typing import Data, Dims, PerRow, Seed

_DEFAULT_K = 64


def scan(
    data: Data,
    k: int = _DEFAULT_K,
    *,
    by: Data | None = None,
    weights: PerRow = None,
    sample_dims: Dims = None,
    fraction: float = 1.0,
    like: Scan | PathLike | None = None,
    categories: Declared | None = None,
    privacy: Privacy | None = None,
    person: PerRow = None,
    random_state: Seed = None,
    storage_options: dict[str, Any] | None = None,
) -> Scan:
    """Read `data` once, to describe it, to pick rows from it and to fit models on it.

    Parameters
    ----------
    data : data
        A NumPy, dask, zarr or sparse array, a `DataArray` or `Dataset`, a table, or whatever
        `open_data` opens, such as a path or URL.
    k : int, default 64
        The most clusters or components that will be asked of the scan. With 0 it serves no model,
        and is much quicker for wide data.
    by : array or str, optional
        A group label for each row, such as a model's lazy labels. It may name a column or a
        coordinate, or a part of a date, as "time.month" does.
    weights : array or str, optional
        A weight for each row, or the name of the column that has them. Rows without a positive
        weight are left out.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows. The default is the first.
    fraction : float, default 1.0
        The share of the chunks to read, spread over the data. The scan then describes the rows in
        those chunks, and gives the standard error of each mean.
    like : Scan or path, optional
        An earlier scan of the same columns, so that the two can be added. It fixes `k`.
    categories : dict, optional
        The values of some text columns, as in `{"site": ["NA", "EU"]}`. Each value becomes a
        feature that is 0 or 1, and so does "other", which takes the rest.
    privacy : Privacy, optional
        Makes the scan differentially private, for one charge. It then holds no rows and no
        extremes, and its answers have standard errors. The data is read twice.
    person : array, str or list of str, optional
        Whose each row is, given as `by` is, or as the names of several columns that together tell.
        With `Privacy(max_rows=)`, a person is hidden.
    random_state : int, Generator or RandomState, optional
        Seeds the sample of rows, the sketches and the choice of chunks.
    storage_options : dict, optional
        For fsspec, when `data` or `like` is a URL.

    Returns
    -------
    Scan
        What the read gathered. Unless it is private, it holds a sample of real rows.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.repeat([[0.0, 1.0], [10.0, 5.0]], [600, 400], axis=0)
    >>> scan = dsk.scan(rows)
    >>> scan.describe()["mean"].values.round(1).tolist()
    [4.0, 2.6]
    >>> dsk.KMeans(2).fit(scan).weights_.round(1).tolist()
    [0.6, 0.4]
    """
    k = check_count("k", k, low=0 if privacy is None else 1, high=limits.MAX_CLUSTERS)
    fraction, rng = check_number("fraction", fraction, 0, 1, "(]"), generator(random_state)
    if isinstance(like, str | os.PathLike):
        like = load(like, storage_options=storage_options)
    if like is not None and not isinstance(like, Scan):
        raise TypeError(f"like must be a Scan, not {type(like).__name__}. Pass an earlier scan.")
    private = privacy is not None
    if private or (like is not None and like.privacy is not None):
        _check_private(privacy, like, fraction)
    elif person is not None:
        refuse_person()
    layout = None if like is None else like._layout
    data = opened(
        data,
        storage_options,
        like=layout,
        private=private,
        keep_ids=like is None and not private,
        categories=categories,
    )
    rows = open_rows(
        data,
        sample_dims=sample_dims,
        weights=weights,
        by=by,
        person=person,
        like=layout,
        private=private,
        annotations=not private,
        categories=categories,
    )
    check_count("The number of columns", rows.unmasked.n_columns, high=limits.MAX_COLUMNS)
    by_name = by if isinstance(by, str) else None
    if privacy is not None:
        return scan_privately(rows, k, privacy, by_name, rng)
    if rows.n_rows == 0:
        raise ValueError("There are no rows to scan: the data is empty. Check the selection.")
    selection = reading.Selection.of(replace(rows, tall=True), fraction, rng)
    if like is None:
        design, found = reading.read_anew(selection, k, rng)
    else:
        if k not in (_DEFAULT_K, like.k):
            warn_unused(["k"], "with like=, which fixes it")
        design, seed = like._design, int(rng.integers(2**63))
        found = reading.read_like(design, like._contents, selection, seed)
    passes.warn_unwritten(found["chunks"], "If the array is unfinished, scan it again when whole.")
    result = Scan._of(design, selection, found, by_name)
    if result._categories:
        means = result._contents.columns.pooled().selected(design.keep).mean[0]
        passes.warn_undeclared(design.layout, means, result.n_samples)
    return result


def _check_private(privacy: Privacy | None, like: Scan | None, fraction: float) -> None:
    """Refuse, before the data is opened, a private scan that cannot be made."""
    if like is not None:
        raise ValueError(
            "like= is for exact scans: a private one lays out its own bins, and does not add. "
            "Leave it out."
        )
    if fraction < 1:
        raise ValueError(
            "fraction reads whole chunks, and one row can move others between them, which privacy "
            "forbids. Leave it out."
        )
    check_affordable(privacy)
