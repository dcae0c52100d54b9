"""Plots, as `dask_sketch.plot`. Each draws with matplotlib, and returns its `Axes` or `Figure`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketch.errors import check_count
from dask_sketch.typing import Seed, Similarity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dask_sketch.core.sketch import Sketch
    from dask_sketch.privacy.planning import Plan

__all__ = ["components", "density", "loss_curve", "s_curve", "spectrum", "utility"]

_AS_TYPED: dict[str, Any] = {
    "parse_math": False
}  # users' names are text, even with dollar signs in them


def _axes(ax: Any) -> Any:
    import matplotlib.pyplot as plt

    return ax or plt.subplots(figsize=(6, 4), layout="constrained")[1]


def _sketch_of(source: Any) -> Any:
    from dask_sketch.core.sketch import Sketch

    found = getattr(source, "sketch_", source)
    if not isinstance(found, Sketch):
        raise TypeError(f"Expected a Sketch or a fitted model, not {type(source).__name__}.")
    return found


def spectrum(sketch: Sketch, *, ax: Axes | None = None) -> Axes:
    """The size of each feature against its frequency, over the noise floor.

    Features that stand above the floor carry the information. A sketch that is all near one, or
    all on the floor, is at the wrong scale or too noisy.

    Parameters
    ----------
    sketch : Sketch
        A Fourier or quantized sketch.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(500, 2))
    >>> ax = dsk.plot.spectrum(dsk.sketch(rows, k=2))
    """
    from dask_sketch.solvers.cells import as_fourier

    sketch = as_fourier(_sketch_of(sketch), np.random.default_rng(0))
    values, noise = sketch._characteristic("A spectrum")
    operator = sketch.features.operator
    radii = np.linalg.norm(operator.matrix(), axis=0)
    order = np.argsort(radii)
    ax = _axes(ax)
    ax.loglog(radii, np.abs(values), ".", markersize=2, label="features", rasterized=True)
    ax.loglog(radii[order], np.sqrt(noise[order]), color="C3", linewidth=1, label="noise floor")
    ax.set(xlabel="frequency (radians per standard deviation)", ylabel="size of the mean feature")
    ax.legend(markerscale=4)
    return ax


def _plane(rows: np.ndarray, features: Any, columns: Any) -> tuple[np.ndarray, Any, list[str]]:
    """A d × 2 matrix to look through, the origin to subtract first, and the axes' names."""
    layout, d = features.layout, rows.shape[1]
    names = [f"column {index}" for index in range(d)]
    if layout is not None and layout.container == "table":
        names = layout.kept_names
    if columns is None and d > 2:
        mean, scale = rows.mean(axis=0), features.space.scale / features.space.scale.mean()
        directions = np.linalg.svd(((rows - mean) / scale)[:1000], full_matrices=False)[2][:2].T
        return directions / scale[:, None], mean, ["first principal axis", "second principal axis"]
    chosen = [0, 1] if columns is None else [names.index(c) if c in names else c for c in columns]
    if len(chosen) != 2 or not all(c in range(d) for c in chosen):
        raise ValueError(f"columns must be two names or positions among the {d} columns.")
    matrix = np.zeros((d, 2))
    matrix[chosen, [0, 1]] = 1
    return matrix, 0.0, [names[c] for c in chosen]


def density(
    model: Any,
    *,
    columns: Sequence[Any] | None = None,
    random_state: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """The density decoded from a sketch, and the centres if `model` is fitted. No data is read.

    Parameters
    ----------
    model : Sketch or fitted estimator
        What to decode.
    columns : sequence, optional
        The names or places of the two columns to draw. The default is the density's two principal
        axes.
    random_state : int, Generator or RandomState, default 0
        Seeds the random draws.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(500, 2))
    >>> ax = dsk.plot.density(dsk.sketch(rows, k=1), columns=[0, 1])
    """
    sketch = _sketch_of(model)
    d = sketch.features.n_columns
    rows = sketch.sample(int(np.clip(2**24 // d, 200, 100_000)), random_state=random_state)
    centers = getattr(model, "cluster_centers_", getattr(model, "means_", None))
    ax = _axes(ax)
    if d == 1:
        ax.hist(rows[:, 0], bins=120, density=True)
        ax.set(xlabel="value", ylabel="density")
        points = None if centers is None else np.column_stack([centers, np.zeros(len(centers))])
    else:
        matrix, origin, names = _plane(rows, sketch.features, columns)
        ax.hexbin(*((rows - origin) @ matrix).T, gridsize=70, bins="log", cmap="Blues", mincnt=1)
        ax.set_xlabel(names[0], **_AS_TYPED)
        ax.set_ylabel(names[1], **_AS_TYPED)
        points = None if centers is None else (centers - origin) @ matrix
    if points is not None:
        ax.scatter(*points.T, marker="X", s=70, c="C1", edgecolors="black", label="centres")
        ax.legend()
    return ax


def components(model: Any, *, variable: str | None = None, most: int = 6) -> Figure:
    """The first components or centres: maps if features lie on a grid, and else lines.

    Parameters
    ----------
    model : fitted estimator
        A model with components, centres or means.
    variable : str, optional
        Which of a `Dataset`'s variables to draw. The default is the first.
    most : int, default 6
        The most to draw.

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

    from dask_sketch.sources.coordinates import unflatten

    layout = _sketch_of(model).features.layout
    signed = hasattr(model, "components_")
    names = ("components_", "cluster_centers_", "means_")
    values = next((getattr(model, name) for name in names if hasattr(model, name)), None)
    if values is None:
        raise TypeError("components draws a fitted PCA, KMeans or GaussianMixture. Fit one first.")
    values = values[: check_count("most", most)]
    found: Any = unflatten(values, layout, ("_panel",), "value", units=not signed)
    if hasattr(found, "data_vars"):
        if variable is not None and variable not in found.data_vars:
            raise ValueError(f"variable must be one of {list(found.data_vars)}, not {variable!r}.")
        if all(array.ndim == 1 for array in found.data_vars.values()):
            found = found.to_dataarray("variable").T
        else:
            found = found[variable or next(iter(found.data_vars))]
    found = found.isel(dict.fromkeys(found.dims[1:-2], 0))  # the first level of a deeper cube
    titles = [f"{'component' if signed else 'centre'} {index}" for index in range(len(values))]
    shares = model.explained_variance_ratio_ if signed else model.weights_
    titles = [f"{title} ({share:.1%})" for title, share in zip(titles, shares, strict=False)]
    if found.ndim < 3:
        ax = _axes(None)
        ax.plot(_positions(found, -1), found.values.T, marker=".", label=titles)
        ax.set_xlabel(str(found.dims[-1]), **_AS_TYPED)
        ax.legend()
        return ax.figure

    across = min(len(values), 3)
    down = math.ceil(len(values) / across)
    size = (3.6 * across + 1, 2.6 * down)
    figure, grid = plt.subplots(down, across, figsize=size, squeeze=False, layout="constrained")
    low, high = float(found.min()), float(found.max())
    if signed:
        low, high = -max(-low, high), max(-low, high)
    colours = plt.get_cmap("RdBu_r" if signed else "viridis").with_extremes(bad="0.75")
    x, y = _positions(found, -1), _positions(found, -2)
    for ax, image, title in zip(grid.flat, found.values, titles, strict=False):
        mesh = ax.pcolormesh(x, y, image, cmap=colours, vmin=low, vmax=high, rasterized=True)
        ax.set_title(title)
        ax.set_xlabel(str(found.dims[-1]), **_AS_TYPED)
        ax.set_ylabel(str(found.dims[-2]), **_AS_TYPED)
    for ax in grid.flat[len(values) :]:
        ax.set_axis_off()
    figure.colorbar(mesh, ax=grid).set_label(found.attrs.get("units", ""), **_AS_TYPED)
    return figure


def _positions(array: Any, axis: int) -> np.ndarray:
    labels = array[array.dims[axis]].values
    if labels.dtype.kind == "U" and len(labels) <= 30:
        return np.char.replace(labels, "$", r"\$")
    return labels if labels.dtype.kind in "iufM" else np.arange(len(labels))


def loss_curve(
    sketch: Any, ks: Iterable[int] | None = None, *, random_state: Seed = 0, ax: Axes | None = None
) -> Axes:
    """`dask_sketch.loss_curve`, drawn. Choose the k past which it stops falling steeply.

    Parameters
    ----------
    sketch : Sketch or path
        A Fourier, quantized or cell sketch.
    ks : iterable of int, optional
        The numbers of clusters. The default is 1 up to the k that the sketch was made for.
    random_state : int, Generator or RandomState, default 0
        Seeds the random draws.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(500, 2))
    >>> ax = dsk.plot.loss_curve(dsk.sketch(rows, k=3, kind="cells"))
    """
    from dask_sketch.estimators import selection

    losses = selection.loss_curve(_sketch_of(sketch), ks, random_state=random_state)
    ax = _axes(ax)
    ax.plot(losses.index, losses.to_numpy(), marker="o")
    ax.set(xlabel="number of clusters", ylabel="mean squared distance to a centre", ylim=(0, None))
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def utility(plan: Plan, *, ax: Axes | None = None) -> Axes:
    """A `Plan`'s noise against ε. Learning should succeed where the curve is under the line.

    Parameters
    ----------
    plan : Plan
        The result of `dask_sketch.plan`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> ax = dsk.plot.utility(dsk.plan(100_000, d=4, k=4, epsilon=1.0))
    """
    from dask_sketch.privacy import planning

    if not isinstance(plan, planning.Plan):
        raise TypeError(f"Expected the result of dask_sketch.plan, not {type(plan).__name__}.")
    epsilons = np.geomspace(plan.epsilon / 100, max(10.0, plan.epsilon), 25)
    options: dict[str, Any] = {"neighbors": plan.neighbors, "holders": plan.holders}
    plans = [planning.plan(plan.n, plan.d, plan.k, e, plan.delta, **options) for e in epsilons]
    ax = _axes(ax)
    ax.loglog(epsilons, [p.noise_to_signal / p.limit for p in plans], label="at the default size")
    ax.axhline(1, color="C3", linestyle="--", label="learning fails above this")
    ax.plot(plan.epsilon, plan.noise_to_signal / plan.limit, "o", label="this plan")
    ax.set(xlabel="ε", ylabel="noise, over the most that learning can bear")
    ax.legend()
    return ax


def s_curve(
    threshold: float,
    recall: float = 0.999,
    *,
    metric: Similarity = "jaccard",
    ax: Axes | None = None,
) -> Axes:
    """The chance that `near_duplicates` compares a pair, against the pair's similarity.

    Parameters
    ----------
    threshold : float
        The least similarity that is searched for.
    recall : float, default 0.999
        The least chance of finding a pair that is just at the threshold.
    metric : {"jaccard", "cosine"}, default "jaccard"
        The measure of similarity.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> ax = dsk.plot.s_curve(0.8, recall=0.99)
    """
    from dask_sketch.similarity import banding

    bands, rows = banding.choose_bands(threshold, recall, metric=metric)
    similarity = np.linspace(0, 1, 400)
    ax = _axes(ax)
    chance = banding.s_curve(similarity, bands, rows, metric=metric)
    ax.plot(similarity, chance, label=f"{bands} bands of {rows} hashes")
    ax.axvline(threshold, color="C3", linestyle="--", label="threshold")
    ax.set(xlabel=f"{metric} similarity", ylabel="chance of sharing a bucket")
    ax.legend()
    return ax
