"""Drift: whether two sets of rows come from one distribution, and if not, where they differ.

Each column is tested from exact sums and bucket counts. A change that no one column shows, such as
the loss of a topic among embeddings, is found by clustering the sampled rows of both sides
together, and comparing the sides' shares of each cluster. Bonferroni's rule joins the tests.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import special

from dask_sketch.clustering.kmeans import Effort, kmeans
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import scaled
from dask_sketch.core import html
from dask_sketch.engine.reducers import SharedBlock
from dask_sketch.rows.blocks import Block
from dask_sketch.scanning import labelling, picking, sample
from dask_sketch.scanning.columns import MISSING, ColumnReducer, ColumnStats
from dask_sketch.scanning.result import Scan
from dask_sketch.threads import one_blas_thread

_MOST_CLUSTERS, _ROWS_PER_CLUSTER = 256, 50  # the second counts rows of the smaller side
_TRAINING_ROWS = 2**15
_FEWEST_EXPECTED = 10  # rows of the smaller side, for a share to be about normal
_SHOWN = 5  # lines of each frame in a notebook


@dataclass(frozen=True, repr=False)
class Drift:
    """The result of `Scan.compare`. Each frame lists the most changed first.

    Attributes
    ----------
    p_value : float
        The chance of differences this large, if all the rows were drawn from one distribution.
    columns : pandas.DataFrame
        Each column's `mean` and `other_mean`, the `shift` between them in standard deviations, the
        `distance` between their distributions from 0 to 1, the shares that are missing, and a
        `p_value`. Text columns have only the last four.
    clusters : pandas.DataFrame
        Each cluster's `share` and `other_share`, a `p_value`, and the `position` of its most
        central row, which is a position in the other scan where `in_other` is true.
    groups : pandas.DataFrame
        The `p_value` of each group against the rest, or empty if two scans were compared. The other
        frames then have the column `group`: the one in which each line stands out most.
    centers : ndarray of shape (clusters, d)
        The centre of each cluster, by its number.
    """

    p_value: float
    columns: pd.DataFrame
    clusters: pd.DataFrame
    groups: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"p_value": []}))
    centers: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames = {"groups": self.groups, "columns": self.columns, "clusters": self.clusters}
        return {name: frame.head(_SHOWN) for name, frame in frames.items() if len(frame)}

    def __repr__(self) -> str:
        tables = (
            frame.to_string(float_format="{:.3g}".format) for frame in self._frames().values()
        )
        return "\n\n".join([f"Drift with p = {self.p_value:.2g}. Most changed:", *tables])

    def _repr_html_(self) -> str:
        grids = []
        for frame in (frame.reset_index() for frame in self._frames().values()):
            lines = [
                [f"{x:.3g}" if isinstance(x, float) else x for x in row] for row in frame.values
            ]
            grids.append(html.grid(list(frame.columns), lines))
        return html.card("Drift", f"p = {self.p_value:.2g}", *grids)


@dataclass(frozen=True)
class _Side:
    """One side of some comparisons. Arrays begin with the axes (comparisons, columns)."""

    n_rows: np.ndarray  # of equal weight, that would be as precise
    missing: np.ndarray  # the share of those rows that have a gap
    mean: np.ndarray
    variance: np.ndarray
    table: np.ndarray  # the weight in each bucket, and that of the zeros
    n_counted: np.ndarray  # values of equal weight, that would make `table` as precise
    mean_error: np.ndarray  # of a partial scan; else zero

    @property
    def n_values(self) -> np.ndarray:
        return self.n_rows * (1 - self.missing)


def _efficiency(scan: Scan) -> float:
    """How many rows of equal weight a row is worth."""
    sketches = scan._contents.sketches
    if not sketches:  # then the sample tells the mean weight, and the mean of its square
        own, stands_for = scan._contents.sample.candidates().weights, scan._drawn[0].weights
        mean_weight = scan._contents.sample.mass.sum() / scan.n_samples
        if scan._contents.columns.table.dtype.kind != "f" or not len(own):
            return 1.0
        return min(mean_weight / np.average(own, weights=stands_for), 1.0)
    totals = sketches.get("pairwise", sketches["covariance"])._totals
    return min(totals.effective_rows / totals.n_rows, 1.0) if totals.n_rows else 1.0


def _side(stats: ColumnStats, efficiency: float) -> _Side:
    n_rows = stats.counts.sum(axis=2)
    missing = stats.counts[..., MISSING] / np.maximum(n_rows, 1)
    return _Side(
        efficiency * n_rows,
        missing,
        stats.mean,
        stats.variance,
        stats.table[..., :-1],
        efficiency * stats.count,
        stats.mean_error,
    )


def _two_sided(z: np.ndarray) -> np.ndarray:
    """The logarithm of a normal deviate's p-value, which orders changes that are all certain."""
    return special.log_ndtr(-np.abs(np.nan_to_num(z, posinf=1e150, neginf=1e150))) + np.log(2)


def _corrected(log_p: np.ndarray, n_tests: float) -> np.ndarray:
    return np.minimum(log_p + np.log(max(n_tests, 1)), 0.0)


def _share_deviates(
    first: np.ndarray, second: np.ndarray, n_first: np.ndarray, n_second: np.ndarray
) -> np.ndarray:
    """Normal deviates of the differences between shares of that many rows."""
    pooled = (first * n_first + second * n_second) / (n_first + n_second)
    variance = pooled * (1 - pooled) * (1 / n_first + 1 / n_second)
    z = (second - first) / np.sqrt(variance)
    # Where few rows are expected, the difference of square roots keeps to the normal law better.
    angles = 2 * (np.arcsin(np.sqrt(second.clip(0, 1))) - np.arcsin(np.sqrt(first.clip(0, 1))))
    steadier = angles / np.sqrt(1 / n_first + 1 / n_second)
    return np.nan_to_num(np.where(abs(steadier) < abs(z), steadier, z))


def _column_tests(
    first: _Side, second: _Side, degrees: int | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each column's log p-value and its facts. Partial scans give their `degrees` of freedom."""
    n_first, n_second = first.n_values, second.n_values
    pooled = (n_first * first.variance + n_second * second.variance) / (n_first + n_second)
    # Either usual estimate of the error is too small when one side is small and skewed.
    error = np.maximum(
        pooled * (1 / n_first + 1 / n_second), first.variance / n_first + second.variance / n_second
    )
    change = second.mean - first.mean
    change = np.where(abs(change) > 1e-14 * abs(first.mean), change, 0.0)
    running = [np.cumsum(side.table, axis=2, dtype=np.float32) for side in (first, second)]
    distance = abs(running[0] / running[0][..., -1:] - running[1] / running[1][..., -1:]).max(
        axis=2
    )
    facts = {
        "mean": first.mean,
        "other_mean": second.mean,
        "shift": change / np.sqrt(pooled),
        "distance": distance,
        "missing": first.missing,
        "other_missing": second.missing,
    }
    if degrees is not None:  # the rows of a chunk may be alike, so only the chunks' spread counts
        error = error + first.mean_error**2 + second.mean_error**2
        t = np.nan_to_num(abs(change) / np.sqrt(error))
        return np.log(2 * special.stdtr(degrees, -t) + 1e-300), facts
    n_means = np.minimum(n_first, n_second)
    t = np.nan_to_num(np.where(n_means > 1, abs(change) / np.sqrt(error), 0.0))
    by_mean = np.log(2 * special.stdtr(np.maximum(n_means - 1, 1), -t) + 1e-300)
    by_mean = np.where(by_mean < -690, np.minimum(_two_sided(t), -690), by_mean)
    n_counted = 1 / (1 / first.n_counted + 1 / second.n_counted)
    by_shape = np.log(2) - 2 * np.nan_to_num(n_counted * distance**2)  # Kolmogorov and Smirnov
    gaps = _share_deviates(first.missing, second.missing, first.n_rows, second.n_rows)
    return _corrected(np.minimum.reduce([by_mean, by_shape, _two_sided(gaps)]), 3), facts


def _table_test(deviates: np.ndarray, shares: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The log p-value of each line of deviates: by χ² over those `counted`, or by the largest."""
    squares = np.where(counted, deviates**2 * (1 - shares), 0.0).sum(axis=1)
    degrees = np.maximum(counted.sum(axis=1) - counted.all(axis=1), 1)
    together = np.log(special.chdtrc(degrees, squares) + 1e-300)
    alone = _corrected(_two_sided(deviates).min(axis=1), deviates.shape[1])
    return _corrected(np.minimum(together, alone), 2)


def _weight_tests(
    sums: tuple[np.ndarray, np.ndarray], squares: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Compare how two sides' weight is shared among some cells, given Σw and Σw² in each cell.

    All are (comparisons, cells). Gives each comparison's log p-value, each cell's, and the shares.
    """
    shares, sizes = [], []
    for weight, square in zip(sums, squares, strict=True):
        total = weight.sum(axis=1, keepdims=True)
        # A cell's share is as precise as if all the rows had the weights that its own have.
        usual = np.where(weight > 0, square / weight, square.sum(axis=1, keepdims=True) / total)
        shares.append(weight / total)
        sizes.append(total / usual)
    deviates = _share_deviates(shares[0], shares[1], sizes[0], sizes[1])
    pooled = (shares[0] * sizes[0] + shares[1] * sizes[1]) / (sizes[0] + sizes[1])
    counted = pooled * np.minimum(*sizes) >= _FEWEST_EXPECTED
    return _table_test(deviates, pooled, counted), _two_sided(deviates), shares


def _against(table: np.ndarray, is_pair: bool) -> tuple[np.ndarray, np.ndarray]:
    """The two sides of each comparison: the lines of a pair, or each line and all the others."""
    if is_pair:
        return table[:1], table[1:]
    return table, np.maximum(table.sum(axis=0, keepdims=True) - table, 0)


def _cluster_tests(
    points: Points, sides: np.ndarray, n_sides: int, is_pair: bool
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Cluster `points` with no regard to their `sides`, and compare the sides' shares.

    Gives each comparison's log p-value, each cluster's, the shares, the centres, and the point
    nearest to each centre.
    """
    rng, counts = np.random.default_rng(0), np.bincount(sides, minlength=n_sides)
    smaller = counts.min() if is_pair else np.median(counts)
    k = int(np.clip(smaller / _ROWS_PER_CLUSTER, 2, _MOST_CLUSTERS))
    chosen = picking.uniform(np.ones(len(points)), min(_TRAINING_ROWS, len(points)), rng)[0]
    with one_blas_thread():
        training, effort = points.take(chosen, np.ones(len(chosen))), Effort(max_steps=8, budget=0)
        centers = kmeans(training, min(k, len(chosen)), Objective(), rng, effort).centers
        labels, distances = points.nearest(centers, exact=True)
    used, labels = np.unique(labels, return_inverse=True)
    cells, shape = sides * len(used) + labels, (n_sides, len(used))
    sums, squares = (
        _against(
            np.bincount(cells, points.weights**power, n_sides * len(used)).reshape(shape), is_pair
        )
        for power in (1, 2)
    )
    overall, each, shares = _weight_tests(sums, squares)
    order = np.lexsort((distances, labels))
    central = order[np.searchsorted(labels[order], np.arange(len(used)))]
    return overall, each, {"share": shares[0], "other_share": shares[1]}, centers[used], central


def _text_tests(
    scans: Sequence[Scan], name: str, groups: Sequence[Hashable] | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The log p-value of a text column in each comparison, and its facts."""
    texts = [scan._contents.texts[name] for scan in scans]
    lines: list[dict[str | None, int]] = [{} for _ in groups or scans]
    places = {group: place for place, group in enumerate(groups or ())}
    for number, text in enumerate(texts):
        gaps = {(group, None): count for group, count in text.missing.items()}
        for (group, value), count in (text.counts | gaps).items():
            # Of a column that lost its rare values, only the gaps are known well enough.
            key = "" if value is not None and any(one.error for one in texts) else value
            if (place := places.get(group) if groups else number) is not None:
                lines[place][key] = lines[place].get(key, 0) + count
    values = list({None: 0} | {value: 0 for line in lines for value in line})
    table = np.array([[line.get(value, 0) for value in values] for line in lines], np.float64)
    if any(text.error for text in texts):
        sizes = scans[0]._stats.group_sizes if groups else [scan.n_samples for scan in scans]
        table = np.column_stack([table[:, 0], sizes - table[:, 0]])
    sides = _against(table, groups is None)
    log_p, _, (first, second) = _weight_tests(sides, sides)
    distance = abs(first - second).sum(axis=1) / 2
    return log_p, {"distance": distance, "missing": first[:, 0], "other_missing": second[:, 0]}


def _frame(
    log_p: np.ndarray,
    facts: dict[str, np.ndarray],
    index: pd.Index,
    groups: Sequence[Hashable] | None,
) -> pd.DataFrame:
    """A line for each column or cluster, from the comparison in which it stands out most."""
    worst = log_p.argmin(axis=0), np.arange(log_p.shape[1])
    frame = pd.DataFrame({name: values[worst] for name, values in facts.items()}, index)
    frame["p_value"] = np.exp(_corrected(log_p[worst], log_p.size))
    if groups is not None:
        frame.insert(0, "group", labelling.as_array(groups)[worst[0]])
    return frame.iloc[np.argsort(log_p[worst], kind="stable")]


def _compared(
    scans: Sequence[Scan], first: _Side, second: _Side, groups: Sequence[Hashable] | None
) -> Drift:
    """The drift between two `scans`, or among the `groups` of one."""
    design = scans[0]._design
    partial = [scan._extent.chunks_read - 1 for scan in scans if scan.fraction < 1]
    log_p, facts = _column_tests(first, second, min(partial, default=None))
    names = labelling.column_names(design.layout, log_p.shape[1])
    texts = [name for name in scans[0]._contents.texts if name in scans[-1]._contents.texts]
    for name in [] if partial else texts:
        text_p, text_facts = _text_tests(scans, name, groups)
        log_p, names = (
            np.column_stack([log_p, text_p]),
            names.append(pd.Index([name], name="column")),
        )
        absent = np.full(len(text_p), np.nan)
        facts = {key: np.column_stack([facts[key], text_facts.get(key, absent)]) for key in facts}

    rows = [_sampled_like(scan, scans[0]) for scan in scans]
    weights, positions = (
        np.concatenate([getattr(scan._drawn[0], name) for scan in scans])
        for name in ("weights", "positions")
    )
    in_other = np.arange(len(weights)) >= rows[0].shape[0]
    sides = in_other.astype(np.int64) if groups is None else scans[0]._groups_of_sample
    is_sparse, kept = any(map(scipy.sparse.issparse, rows)), np.flatnonzero(sides >= 0)
    stacked = scipy.sparse.vstack(rows, "csr") if is_sparse else np.concatenate(rows)
    values = scaled(sample.filled(stacked[kept], design.means), design.anchors.factors)
    by_clusters, cluster_p, shares, centers, central = _cluster_tests(
        Points(values, weights[kept]), sides[kept], len(groups or scans), groups is None
    )
    if partial:  # their rows are not independent draws, so the shares are shown and not tested
        by_clusters = np.zeros_like(by_clusters)
    clusters = _frame(cluster_p, shares, pd.RangeIndex(len(centers), name="cluster"), groups)
    clusters["p_value"] = np.nan if partial else clusters["p_value"]
    clusters["position"] = positions[kept][central[clusters.index]]
    if groups is None:
        clusters["in_other"] = in_other[central[clusters.index]]

    by_columns = _corrected(log_p.min(axis=1), log_p.shape[1])
    each = _corrected(np.minimum(by_columns, by_clusters), 2)[None]
    units = 1.0 if design.anchors.factors is None else design.anchors.factors
    drift = Drift(
        float(np.exp(_corrected(each.min(), each.size))),
        _frame(log_p, facts, names, groups),
        clusters,
        centers=centers / units,
    )
    if groups is None:
        return drift
    index = pd.Index(labelling.as_array(groups), name="group", tupleize_cols=False)
    return replace(drift, groups=_frame(each, {}, index, None))


def _sampled_like(scan: Scan, model: Scan) -> np.ndarray | scipy.sparse.csr_array:
    """The sampled rows of `scan`, in the columns that `model` has in use."""
    rows, own, wanted = scan._drawn[0].rows, scan._design.keep, model._design.keep
    if own is None:
        return rows if wanted is None else rows[:, np.flatnonzero(wanted)]
    if wanted is not None and np.array_equal(own, wanted):
        return rows
    full = np.full((rows.shape[0], len(own)), np.nan)
    full[:, own] = rows.toarray() if scipy.sparse.issparse(rows) else rows
    return full if wanted is None else full[:, wanted]


def _recounted(scan: Scan, stats: ColumnStats, side: _Side) -> _Side:
    """`side`, with its scan's sample counted in the buckets of `stats`, which are not its own."""
    drawn, keep = scan._drawn[0], scan._design.keep
    columns = slice(None) if keep is None else keep
    block = Block(drawn.rows, (len(drawn.weights),), (drawn.positions,), drawn.weights)
    found = ColumnReducer(stats.selected(keep).buckets).summarise(SharedBlock(block, None))
    table, n_counted = np.zeros(stats.table.shape), np.zeros(stats.low.shape)
    table[:, columns] = found.coarsened(stats.n_buckets).table
    efficiency = drawn.weights.mean() ** 2 / np.mean(drawn.weights**2)
    n_counted[:, columns] = efficiency * found.count
    return replace(side, table=table[..., :-1], n_counted=n_counted)


def between_scans(first: Scan, second: Scan) -> Drift:
    """How `second` differs from `first`."""
    if not isinstance(second, Scan):
        raise TypeError(f"compare takes a Scan, not {type(second).__name__}. Scan the data first.")
    mine, theirs = (scan._contents.columns.pooled() for scan in (first, second))
    names = [labelling.column_names(s._design.layout, len(s._stats.low.T)) for s in (first, second)]
    unnamed = None in (first._design.layout, second._design.layout)
    if len(names[0]) != len(names[1]) or not (unnamed or names[0].equals(names[1])):
        raise ValueError(
            "The scans have different columns. Scan the same ones. like= matches them by name."
        )
    is_alike = mine.buckets.same_as(theirs.buckets)
    if is_alike:
        n_buckets = min(mine.n_buckets, theirs.n_buckets)
        mine, theirs = mine.coarsened(n_buckets), theirs.coarsened(n_buckets)
    with np.errstate(all="ignore"):
        before, after = _side(mine, _efficiency(first)), _side(theirs, _efficiency(second))
        after = after if is_alike else _recounted(second, mine, after)
        return _compared([first, second], before, after, None)


def between_groups(scan: Scan) -> Drift:
    """How each group of `scan` differs from all its other groups."""
    stats = scan._stats
    if len(stats.labels) < 2:
        raise ValueError(
            "There is nothing to compare this scan with. Pass another scan, or scan with by=, as "
            'in by="time.year", to compare its groups.'
        )
    with np.errstate(all="ignore"):
        efficiency = _efficiency(scan)
        sides = _side(stats, efficiency), _side(stats.of_the_others(), efficiency)
        return _compared([scan], *sides, stats.labels)
