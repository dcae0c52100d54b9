"""Drawing what a model found for each column: maps on a grid, and lines or bars otherwise."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketch.errors import check_count

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure, SubFigure

AS_TYPED: dict[str, Any] = {"parse_math": False}  # users' names are text, dollar signs and all

_PANEL = "_panel"
_MOST_VARIABLES = 8
_MOST_TICKS = 30  # with more named columns than this, only the strongest are drawn
_STRONGEST = 12
_WIDTH = 10.0  # inches
_LETTERS = 80  # about how many fit side by side along the axis. Longer names are slanted
# Values are taken for anomalies if those of one sign reach this share of those of the other.
_BALANCED = 0.25


@dataclass(frozen=True)
class _Drawing:
    """An array for each variable, whose first dimension has a step for each of `titles`."""

    fields: dict[str, xr.DataArray]
    titles: list[str]
    noun: str
    is_signed: bool
    errors: dict[str, xr.DataArray] = field(default_factory=dict)  # standard ones, like `fields`


def _named(dataset: xr.Dataset, prefix: str) -> dict[str, xr.DataArray]:
    """The variables `prefix` or `<prefix>_<variable>` of a model's `to_xarray`."""
    return {
        str(name).removeprefix(prefix).removeprefix("_"): array.rename(component=_PANEL)
        for name, array in dataset.data_vars.items()
        if str(name).startswith(prefix)
    }


def _drawing(model: Any) -> _Drawing:
    from dask_sketch.sources.coordinates import unflatten

    if hasattr(model, "x_loadings_"):
        modes = model.to_xarray()
        fields = {
            f"{side.upper()} {name}".strip(): array
            for side in "xy"
            for name, array in _joined(_named(modes, f"{side}_loadings")).items()
        }
        titles = [
            f"mode {i} ({model.maximize} {s:.3g})" for i, s in enumerate(model.singular_values_)
        ]
        return _Drawing(fields, titles, "mode", True)

    names = [n for n in ("cluster_centers_", "means_", "components_") if hasattr(model, n)]
    if not names:
        raise TypeError(
            "components draws a fitted PCA, CCA, KMeans or GaussianMixture. Fit one first."
        )
    values, is_component = getattr(model, names[0]), names[0] == "components_"

    def by_variable(rows: np.ndarray) -> dict[str, xr.DataArray]:
        found: Any = unflatten(rows, model._layout, (_PANEL,), "value", units=not is_component)
        return dict(found.data_vars) if hasattr(found, "data_vars") else {"": found}

    fields = _named(model.to_xarray(), "patterns") or by_variable(values)
    noun = "component" if is_component else "centre"
    shares = getattr(model, "explained_variance_ratio_" if is_component else "weights_", None)
    titles = [f"{noun} {index}" for index in range(len(values))]
    if shares is not None:
        titles = [f"{title} ({share:.1%})" for title, share in zip(titles, shares, strict=True)]
    is_signed = is_component or getattr(model, "center_by", None) is not None
    errors = getattr(model, "cluster_center_errors_", None)
    return _Drawing(fields, titles, noun, is_signed, {} if errors is None else by_variable(errors))


def _joined(fields: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Variables that each have one value in a row, as the columns of one array."""
    import xarray as xr

    if not fields or any(array.ndim > 1 for array in fields.values()):
        return fields
    return {"": xr.Dataset(fields).to_dataarray("variable").T}


def _positions(array: xr.DataArray, axis: int) -> np.ndarray:
    labels = array[array.dims[axis]].values
    if labels.dtype.kind in "UO" and len(labels) <= _MOST_TICKS:
        return np.char.replace(labels.astype(str), "$", r"\$")
    return labels if labels.dtype.kind in "iufM" else np.arange(len(labels))


def _flat_map(array: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """`array` with y and x last, at the first step of any other dimension; and notes of those."""
    from dask_sketch.io.arrays.georeference import spatial_dims

    if array.ndim < 3:
        return array, []
    array = array.transpose(_PANEL, ..., *spatial_dims(array) or ())
    deep = array.dims[1:-2]
    notes = [
        f"Only {dim} = {array[dim].values[0]} is drawn, of {array.sizes[dim]}; to_xarray() has all."
        for dim in deep
        if array.sizes[dim] > 1
    ]
    return array.isel(dict.fromkeys(deep, 0)), notes


def _has_many_names(array: xr.DataArray) -> bool:
    labels = array[array.dims[-1]]
    return array.ndim == 2 and labels.dtype.kind in "UO" and labels.size > _MOST_TICKS


def _grid(array: xr.DataArray) -> tuple[int, int, float]:
    """How many panels go down and across, and the height in inches of them all."""
    count = len(array)
    if array.ndim == 2 and not _has_many_names(array):
        return 1, 1, 4.0
    shape = 1.0 if array.ndim == 2 else float(np.clip(array.shape[1] / array.shape[2], 0.1, 1.2))
    across = 1 if shape < 0.25 else 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    down = math.ceil(count / across)
    return down, across, down * (min(0.75 * _WIDTH / across * shape, 3.5) + 0.45) + 0.6


def _draw_maps(part: SubFigure, axes: np.ndarray, array: xr.DataArray, is_signed: bool) -> None:
    import matplotlib.pyplot as plt

    low, high = float(array.min()), float(array.max())
    is_signed = is_signed or min(-low, high) > _BALANCED * max(-low, high)
    if is_signed:
        low, high = -max(-low, high), max(-low, high)
    colours = plt.get_cmap("RdBu_r" if is_signed else "viridis").with_extremes(bad="0.75")
    x, y = _positions(array, -1), _positions(array, -2)
    for ax, image in zip(axes.flat, array.values, strict=False):
        mesh = ax.pcolormesh(x, y, image, cmap=colours, vmin=low, vmax=high, rasterized=True)
        ax.set_xlabel(str(array.dims[-1]), **AS_TYPED)
        ax.set_ylabel(str(array.dims[-2]), **AS_TYPED)
        ax.label_outer()
    part.colorbar(mesh, ax=axes).set_label(array.attrs.get("units", ""), **AS_TYPED)


def _draw_strongest(
    axes: np.ndarray, array: xr.DataArray, errors: np.ndarray | None, is_signed: bool
) -> None:
    names, values = array[array.dims[-1]].values.astype(str), array.fillna(0).values
    sizes = abs(values if is_signed or len(values) == 1 else values - values.mean(axis=0))
    for panel, (ax, own, size) in enumerate(zip(axes.flat, values, sizes, strict=False)):
        strongest = np.argsort(size)[-_STRONGEST:]
        strongest = strongest[np.argsort(own[strongest])]
        colours = np.where(own[strongest] < 0, "C0", "C3")
        reach = None if errors is None else 2 * errors[panel, strongest]
        ax.barh(range(_STRONGEST), own[strongest], xerr=reach, color=colours)
        ax.set_yticks(range(_STRONGEST), names[strongest], fontsize="small", **AS_TYPED)


def _draw(
    part: SubFigure, array: xr.DataArray, errors: np.ndarray | None, drawing: _Drawing
) -> list[str]:
    """Draw one variable, with any standard `errors` of its values. Gives notes for the reader."""
    titles, is_signed = drawing.titles[: len(array)], drawing.is_signed
    notes = [] if errors is None else ["Error bars are two standard errors of the privacy noise."]
    axes = part.subplots(*_grid(array)[:2], squeeze=False)
    if array.ndim == 2 and not _has_many_names(array):
        ax = axes[0, 0]
        labels = titles if len(titles) > 1 else titles[0]
        positions = _positions(array, -1)
        lines = ax.plot(positions, array.values.T, marker=".", label=labels)
        if errors is not None:
            for line, own, error in zip(lines, array.values, errors, strict=True):
                ax.errorbar(positions, own, 2 * error, fmt="none", ecolor=line.get_color())
        if positions.dtype.kind == "U" and len(positions) * max(map(len, positions)) > _LETTERS:
            for label in ax.get_xticklabels():
                label.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
        ax.set_xlabel(str(array.dims[-1]), **AS_TYPED)
        ax.legend()
        return notes
    for ax, title in zip(axes.flat, titles, strict=False):
        ax.set_title(title, fontsize="medium")
    for ax in axes.flat[len(array) :]:
        ax.set_axis_off()
    if array.ndim == 3:
        _draw_maps(part, axes, array, is_signed)
        if errors is None:
            return []
        return [f"The privacy noise has a standard error of up to {np.nanmax(errors):.2g}."]
    _draw_strongest(axes, array, errors, is_signed)
    count = array.shape[1]
    return [f"Each panel has the {_STRONGEST} of {count:,} columns that stand out most.", *notes]


def components(model: Any, *, variable: str | None = None, most: int = 6) -> Figure:
    """The first components or centres: maps if features lie on a grid, and else lines or bars.

    Components and anomalies get a colour scale that is centred on zero. A note under the figure
    tells of whatever is left out. Private centres get error bars.

    Parameters
    ----------
    model : fitted estimator
        A model with components, coupled modes, centres or means.
    variable : str, optional
        Which of a `Dataset`'s variables to draw. The default is all, up to eight.
    most : int, default 6
        The most components or centres to draw.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(500, 6))
    >>> figure = dsk.plot.components(dsk.PCA(2).fit(rows))
    """
    import matplotlib.pyplot as plt

    drawing, most, notes = _drawing(model), check_count("most", most), []
    fields, count = drawing.fields, len(drawing.titles)
    if variable is not None and list(fields) != [""]:
        if variable not in fields:
            raise ValueError(f"variable must be one of {list(fields)}, not {variable!r}.")
        fields = {variable: fields[variable]} if fields[variable].ndim > 1 else fields
    errors = _joined({name: drawing.errors[name] for name in fields if name in drawing.errors})
    fields = _joined(fields)
    if count > most:
        notes.append(f"{most} of {count} {drawing.noun}s are drawn. Pass most={count} for all.")
    if left_out := list(fields)[_MOST_VARIABLES:]:
        notes.append(f"Left out: {', '.join(left_out)}. Pass variable= to draw one of them.")

    def panels(name: str, array: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
        array = array[:most]
        return _flat_map(array if array.ndim > 1 else array.expand_dims(variable=[name]).T)

    arrays = {}
    for name, array in list(fields.items())[:_MOST_VARIABLES]:
        arrays[name], own_notes = panels(name, array)
        notes += own_notes
    heights = [_grid(array)[2] for array in arrays.values()]
    figure = plt.figure(figsize=(_WIDTH, sum(heights) + 0.4), layout="constrained")
    parts = figure.subfigures(len(arrays), 1, squeeze=False, height_ratios=heights)
    for part, (name, array) in zip(parts.flat, arrays.items(), strict=True):
        own_errors = panels(name, errors[name])[0].values if errors else None
        notes += _draw(part, array, own_errors, drawing)
        if name:
            part.suptitle(name, fontweight="bold", **AS_TYPED)
    if notes:
        figure.supxlabel("\n".join(dict.fromkeys(notes)), fontsize="small", **AS_TYPED)
    return figure
