"""Plots, as `dask_sketch.plot`. Each draws with matplotlib, and returns its `Axes` or `Figure`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketch.display.maps import AS_TYPED, components
from dask_sketch.typing import Seed, Similarity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dask_sketch.core.sketch import Sketch
    from dask_sketch.privacy.planning import Plan
    from dask_sketch.scanning.result import Scan

__all__ = ["components", "density", "loss_curve", "s_curve", "scree", "spectrum", "utility"]

_TAIL = 0.05  # the share of the rows, at each end of an axis, that may be outliers
_MARGIN = 1.5  # how far past the others a plot may reach, in their ranges


def _axes(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return ax or plt.subplots(figsize=(6, 4), layout="constrained")[1]


def _sketch_of(source: object) -> Any:
    from dask_sketch.core.sketch import Sketch
    from dask_sketch.scanning.result import Scan

    found = source.sketch if isinstance(source, Scan) else getattr(source, "sketch_", source)
    if not isinstance(found, Sketch):
        raise TypeError(
            f"Expected a Sketch, a Scan or a fitted model, not {type(source).__name__}."
        )
    return found


def spectrum(sketch: Sketch | Scan, *, ax: Axes | None = None) -> Axes:
    """The size of each feature against its frequency, over the noise floor.

    Features that stand above the floor carry the information. A sketch that is all near one, or
    all on the floor, is at the wrong scale or too noisy.

    Parameters
    ----------
    sketch : Sketch or Scan
        A Fourier or quantized sketch, or a scan that holds one.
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

    fourier: Any = as_fourier(_sketch_of(sketch), np.random.default_rng(0))
    values, noise = fourier._characteristic("A spectrum")
    operator = fourier.features.operator
    radii = np.linalg.norm(operator.matrix(), axis=0)
    order = np.argsort(radii)
    ax = _axes(ax)
    ax.loglog(radii, np.abs(values), ".", markersize=2, label="features", rasterized=True)
    ax.loglog(radii[order], np.sqrt(noise[order]), color="C3", linewidth=1, label="noise floor")
    ax.set(xlabel="frequency (radians per standard deviation)", ylabel="size of the mean feature")
    ax.legend(markerscale=4)
    return ax


def _window(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's least and greatest value, or nearer limits if outliers would hide the rest."""
    low, high = np.quantile(points, [_TAIL, 1 - _TAIL], axis=0)
    margin = np.where(high > low, _MARGIN * (high - low), np.inf)
    return np.maximum(points.min(axis=0), low - margin), np.minimum(
        points.max(axis=0), high + margin
    )


def _within(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.asarray(((points >= low) & (points <= high)).all(axis=1))


def _plane(rows: np.ndarray, features: Any, columns: Any) -> tuple[np.ndarray, Any, list[str]]:
    """A d × 2 matrix to look through, the origin to subtract first, and the axes' names."""
    layout, d = features.layout, rows.shape[1]
    names = [f"column {index}" for index in range(d)]
    if layout is not None and layout.container == "table":
        names = layout.kept_names
    if columns is None and d > 2:
        rows = np.clip(rows[:2000], *_window(rows[:2000]))  # or the axes would point at outliers
        mean, scale = rows.mean(axis=0), features.space.scale / features.space.scale.mean()
        directions = np.linalg.svd((rows - mean) / scale, full_matrices=False)[2][:2].T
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
    model : Sketch, Scan or fitted estimator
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
    matrix, origin, names = np.ones((1, 1)), 0.0, ["value", "density"]
    if d > 1:
        matrix, origin, names = _plane(rows, sketch.features, columns)
    points = (rows - origin) @ matrix
    low, high = _window(points)
    shown = _within(points, low, high)
    beyond = [] if shown.mean() > 0.9995 else [f"{1 - shown.mean():.1%} of the rows"]
    ax = _axes(ax)
    if d == 1:
        ax.hist(points[shown, 0], bins=120, density=True)
    else:
        ax.hexbin(*points[shown].T, gridsize=70, bins="log", cmap="Blues", mincnt=1)
    ax.set_xlabel(names[0], **AS_TYPED)
    ax.set_ylabel(names[1], **AS_TYPED)
    if centers is not None:
        marks = (centers - origin) @ matrix
        near = _within(marks, low, high)
        beyond += [] if near.all() else [f"{np.count_nonzero(~near)} of the {len(near)} centres"]
        x, y = marks[near, 0], marks[near, 1] if d > 1 else np.zeros(near.sum())
        ax.scatter(x, y, marker="X", s=70, c="C1", edgecolors="black", label="centres")
        if (errors := getattr(model, "cluster_center_errors_", None)) is not None:
            reach = 2 * np.sqrt(errors[near] ** 2 @ matrix**2)
            up = reach[:, 1] if d > 1 else None
            ax.errorbar(x, y, up, reach[:, 0], "none", ecolor="C3", label="two standard errors")
        ax.legend()
    if beyond:
        ax.set_title(f"Beyond the axes: {' and '.join(beyond)}", fontsize="small")
    return ax


def scree(model: Any, *, ax: Axes | None = None) -> Axes:
    """Each component's share of the variance, with North's error where the fit measured it.

    Components whose error bars overlap are mixtures that another sample would mix differently.

    Parameters
    ----------
    model : PCA
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(500, 6))
    >>> ax = dsk.plot.scree(dsk.PCA(4).fit(rows))
    """
    if not hasattr(model, "explained_variance_ratio_"):
        raise TypeError("scree draws a fitted PCA. Fit one first.")
    shares = 100 * model.explained_variance_ratio_
    errors = model.to_xarray().get("explained_variance_error")
    note = "no errors: the fit did not see the rows in order"
    if errors is not None:
        errors = errors.values * shares.sum() / (model.explained_variance_.sum() or 1.0)
        note = "bars are one standard error"
    ax = _axes(ax)
    ax.errorbar(range(len(shares)), shares, errors, marker="o", markersize=4, capsize=3)
    ax.set(xlabel="component", ylabel="share of the variance (%)")
    ax.set_ylim(0, min(ax.get_ylim()[1], 102))  # an error bar may reach past all of the variance
    ax.set_title(f"{shares.sum():.1f}% in all; {note}", fontsize="small")
    ax.locator_params(axis="x", integer=True)
    return ax


def loss_curve(
    sketch: Any, ks: Iterable[int] | None = None, *, random_state: Seed = 0, ax: Axes | None = None
) -> Axes:
    """`dask_sketch.loss_curve`, drawn. Choose the k past which it stops falling steeply.

    Parameters
    ----------
    sketch : Scan, Sketch, fitted estimator or data
        Whatever `dask_sketch.loss_curve` takes, or a model, whose sketch is then used.
    ks : iterable of int, optional
        The numbers of clusters. The default is as for `dask_sketch.loss_curve`.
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

    source = getattr(sketch, "sketch_", sketch)
    losses = selection.loss_curve(source, ks, random_state=random_state)
    ax = _axes(ax)
    ax.plot(losses.index, losses.to_numpy(), marker="o")
    ax.set(xlabel="number of clusters", ylabel="mean squared distance to a centre", ylim=(0, None))
    ax.locator_params(axis="x", integer=True)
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
    options = {name: getattr(plan, name) for name in ("neighbors", "holders", "max_rows")}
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
