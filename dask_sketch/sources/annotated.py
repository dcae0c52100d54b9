"""Matrices whose rows and columns have names, as AnnData's do, dense or sparse.

xarray cannot hold a SciPy matrix, so the names ride on the matrix itself. Any operation on it
makes a new matrix without them, so they are never stale.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dask_sketch.features.layout import Coordinate, Layout, Variable, names_of, order_by_name
from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import Rows
from dask_sketch.sources.arrays import open_array
from dask_sketch.sources.coordinates import MATRIX
from dask_sketch.sources.cubes import wrap_like

OBS, VAR = "obs", "var"
_NAMES = "dask_sketch_names"  # the attribute of a matrix, or the key in a DataArray's encoding


@dataclass(frozen=True, eq=False)
class Names:
    """A matrix's labels. `obs` may be lazy. `columns` load what else is known of each row."""

    obs: Any
    var: np.ndarray | None
    columns: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    path: str = "X"  # of the matrix, within its AnnData

    @property
    def attrs(self) -> dict[str, str]:
        """What a layout keeps, so that a model of a layer is later given that layer."""
        return {} if self.path == "X" else {MATRIX: self.path}

    def __deepcopy__(self, memo: Any) -> "Names":
        return self  # xarray copies encodings deeply, and this never changes

    def coords(self) -> xr.Coordinates:
        """The coordinate of the rows. A lazy one has no index, which would load it."""
        if isinstance(self.obs, da.Array):
            return xr.Coordinates({OBS: (OBS, self.obs)}, indexes={})
        return xr.Coordinates({} if self.obs is None else {OBS: (OBS, self.obs)})


def with_names(matrix: Any, names: Names) -> Any:
    """`matrix`, a dask, SciPy or xarray array that nothing else refers to, with these names."""
    if isinstance(matrix, xr.DataArray):
        matrix.encoding[_NAMES] = names
        matrix.attrs.update(names.attrs)
    else:
        setattr(matrix, _NAMES, names)
    return matrix


def as_cube(matrix: da.Array | np.ndarray, names: Names, name: str) -> xr.DataArray:
    """A dense matrix as a `DataArray` along `obs` and `var`."""
    cube = xr.DataArray(matrix, names.coords(), (OBS, VAR), name)
    return with_names(cube if names.var is None else cube.assign_coords({VAR: names.var}), names)


def names_on(data: Any) -> Names | None:
    """The names that `with_names` or `as_cube` put on `data`."""
    held = data.encoding if isinstance(data, xr.DataArray) else getattr(data, "__dict__", {})
    return held.get(_NAMES)


def with_gaps(values: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """`values`, with NaN or None where `absent`. A gap rounds no whole number beside it."""
    if not absent.any():
        return values
    gap: Any = None if values.dtype == object or exceeds_floats(values) else np.nan
    return np.where(absent, gap, values)


def exceeds_floats(values: np.ndarray) -> bool:
    """Whether there are whole numbers, such as long ids, that float64 may not hold."""
    return values.dtype.kind in "iu" and bool((np.abs(values.astype(float)) >= 2**53).any())


def annotation(data: Any, name: str) -> Any:
    """The values of one of the `columns` of `data`'s names, for the rows that it has now."""
    names = names_on(data)
    assert names is not None
    values = np.asarray(names.columns[name]())
    if not isinstance(data, xr.DataArray):
        return values
    whole = xr.DataArray(values, names.coords(), OBS)
    if OBS in data.indexes and not data.indexes[OBS].equals(whole.indexes.get(OBS)):
        return whole.sel({OBS: data.indexes[OBS]})
    return whole.variable.data if OBS not in data.indexes else whole


def matrix_of(like: Layout | None) -> str:
    """Which matrix of an AnnData `like` was made from."""
    return "X" if like is None else like.variables[0].attrs.get(MATRIX, "X")


def with_genes_of(
    like: Layout | None, cube: xr.DataArray | xr.Dataset
) -> xr.DataArray | xr.Dataset:
    """A dense matrix with only the genes of `like`, as for a model of the most variable genes."""
    if like is None or VAR not in like.coords or not names_on(cube) or VAR not in cube.indexes:
        return cube
    order = order_by_name(names_of(cube[VAR].values), names_of(like.coords[VAR].values))
    return cube if order is None else cube.isel({VAR: order})


def _columns(order: Sequence[int], chunk: Matrix) -> Matrix:
    return chunk[:, order]


def reordered(matrix: da.Array, order: Sequence[int] | None) -> da.Array:
    """These columns of a matrix whose chunks may be sparse; with None, all of them."""
    if order is None:
        return matrix
    chunks, meta = (matrix.chunks[0], (len(order),)), da.utils.meta_from_array(matrix)
    return matrix.rechunk({1: -1}).map_blocks(partial(_columns, order), chunks=chunks, meta=meta)


def open_annotated(
    matrix: Any, names: Names, sample_dims: Any, *, numeric: bool, like: Layout | None
) -> Rows:
    """The rows of a matrix from `with_names`. Its columns are matched by name to `like`."""
    if sample_dims is not None and list(np.atleast_1d(sample_dims)) != [OBS]:
        raise ValueError(f"The rows of this matrix run along {OBS!r}. Leave sample_dims out.")
    rows = open_array(matrix, numeric=numeric)
    (part,) = rows.parts
    coords = {} if names.var is None else {VAR: Coordinate((VAR,), np.array(names.var, str))}
    layout = Layout(
        "dataarray", (Variable(None, (VAR,), part.shape[1:], names.attrs),), coords, (OBS,)
    )
    found, wanted = layout.column_names, like and like.column_names
    if like is not None and found and wanted:
        part = reordered(part, order_by_name(found, wanted))
        layout = like if part.shape[1] == like.size else layout
    template = xr.DataArray(np.broadcast_to(np.int8(0), part.shape[:1]), names.coords(), OBS)
    wrap = partial(wrap_like, template, rows.in_memory)
    return replace(rows, parts=(part,), wrap=wrap, layout=layout, template=template)
