"""`center_by=`: the means of groups of rows, and the rows less their own group's mean.

The pass that fits a model also sums each group. The means are then taken from what that pass
gathered, be it a covariance or a sample, so the rows need not be read again.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch import engine, limits
from dask_sketch.engine.reducers import Pass, Reducer, SharedBlock, Summaries
from dask_sketch.rows.blocks import Block, Rows, finite_rows
from dask_sketch.sampling.coreset import Candidates, Coreset
from dask_sketch.sampling.drawing import GROUP
from dask_sketch.scanning.columns import Spread, group_codes
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.passes import SketchReducer
from dask_sketch.sources.columns import listed

_SLICE_VALUES = 2**19  # are converted to float64 at a time


@dataclass(frozen=True)
class GroupMeans:
    """The mean of each column in each group. It is NaN where the group had no value."""

    labels: np.ndarray  # numbers, or else text
    means: np.ndarray  # (groups, columns)

    def places(self, groups: np.ndarray) -> np.ndarray:
        """The place of each row's group, or −1 for a row with no label. New groups are refused."""
        codes, found = pd.factorize(groups)
        labels = pd.Index(found).tolist()
        keys = list(map(str, labels)) if self.labels.dtype.kind in "UT" else labels
        places = np.array([self._place_of.get(key, -1) for key in keys], np.int64)
        if (places < 0).any():
            unseen = [label for label, place in zip(labels, places, strict=True) if place < 0]
            raise ValueError(
                f"center_by has groups that the fit has not seen: {listed(unseen)}. Their means "
                "are unknown. Leave out those rows, or fit data that has them."
            )
        return np.append(places, -1)[codes]

    @cached_property
    def _place_of(self) -> dict[Hashable, int]:
        return {label: place for place, label in enumerate(self.labels.tolist())}

    def at(self, places: np.ndarray) -> np.ndarray:
        """The means at these `places`; NaN at −1."""
        means = self.means.take(places, axis=0)
        means[places < 0] = np.nan
        return means

    def subtracted(self, values: Any, groups: np.ndarray) -> np.ndarray:
        """Dense or sparse rows less their groups' means, as dense float64."""
        means = self.at(self.places(groups))
        dense = values.toarray() if scipy.sparse.issparse(values) else values
        return np.subtract(dense, means, out=means)

    def before(self, function: Callable[[Block], np.ndarray]) -> Callable[[Block], np.ndarray]:
        """`function`, which gives a result for each row, applied to a block's anomalies."""
        return partial(self._apply, function)

    def _apply(self, function: Callable[[Block], np.ndarray], block: Block) -> np.ndarray:
        assert block.groups is not None
        step, results = max(64, _SLICE_VALUES // self.means.shape[1]), []
        for start in range(0, max(len(block), 1), step):
            part = slice(start, start + step)
            values = self.subtracted(block.values[part], block.groups[part])
            results.append(function(Block(values, (len(values),), (range(len(values)),))))
        return np.concatenate(results)

    def removed(self, rows: Rows) -> Rows:
        """The anomalies of `rows`, which have groups, as lazy rows that have none."""
        whole = self
        if rows.keep is not None:
            whole = replace(self, means=np.full((len(self.labels), len(rows.keep)), np.nan))
            whole.means[:, rows.keep] = self.means
        anomalies = engine.map_rows(
            rows.unmasked,
            whole.before(_values),
            name="anomaly",
            dtype=np.float64,
            width=whole.means.shape[1],
        )
        return replace(rows, parts=(anomalies,), groups=None)

    def removed_from_sample(self, sample: Coreset) -> Coreset:
        """The same sample, of the anomalies."""

        def centred(part: Candidates) -> Candidates:
            return replace(part, rows=self.subtracted(part.rows, part.labels[GROUP]))

        return replace(sample, parts=(centred(sample.candidates()),))


def _values(block: Block) -> np.ndarray:
    return block.values


@dataclass(frozen=True)
class GroupMoments:
    """The `Spread` of each group and column. Its weights have one column, unless there are gaps."""

    labels: tuple[Hashable, ...]
    spread: Spread

    def __add__(self, other: GroupMoments) -> GroupMoments:
        labels = tuple(dict.fromkeys(self.labels + other.labels))
        check_groups(len(labels), self.spread.mean.shape[1])
        return GroupMoments(labels, self._arranged(labels) + other._arranged(labels))

    def _arranged(self, labels: Sequence[Hashable]) -> Spread:
        if labels == self.labels:
            return self.spread
        place_of = {label: place for place, label in enumerate(labels)}
        places = [place_of[label] for label in self.labels]
        arrays = []
        for array in self.spread.weight, self.spread.mean, self.spread.squares:
            arrays.append(np.zeros((len(labels), array.shape[1])))
            arrays[-1][places] = array
        return Spread(*arrays)

    @property
    def variance(self) -> np.ndarray:
        """Of each column's anomalies."""
        weight = self.spread.weight.sum(axis=0)
        return self.spread.squares.sum(axis=0) / np.where(weight > 0, weight, 1.0)

    @cached_property
    def means(self) -> GroupMeans:
        """With the labels sorted, and in a form that can be saved."""
        labelled = [place for place, label in enumerate(self.labels) if label is not None]
        labels = pd.Index([self.labels[place] for place in labelled]).to_numpy()
        if labels.dtype.kind not in "biuf":
            labels = np.array([str(self.labels[place]) for place in labelled], str)
        order = np.argsort(labels, kind="stable")
        means = np.where(self.spread.weight > 0, self.spread.mean, np.nan)
        return GroupMeans(labels[order], means[np.array(labelled, np.int64)[order]])


def check_groups(n_groups: int, n_columns: int) -> None:
    """Refuse more groups than memory should hold."""
    remedy = "Pass labels such as months in center_by, and not times or measurements."
    limits.check_product(limits.MAX_GROUPS, remedy, groups=n_groups)
    limits.check_product(limits.MAX_CENTER_VALUES, remedy, groups=n_groups, columns=n_columns)


def group_spread(
    values: Any, codes: np.ndarray, n_groups: int, weights: np.ndarray, *, gaps: bool = False
) -> Spread:
    """Of dense or CSR rows, whose groups are numbered by `codes`. They are finite unless `gaps`."""
    n_rows, n_columns = values.shape
    members = scipy.sparse.csr_array((weights, (codes, np.arange(n_rows))), (n_groups, n_rows))
    weight = np.bincount(codes, weights, n_groups).astype(np.float64)[:, None]
    if scipy.sparse.issparse(values) and not gaps:
        values = values.astype(np.float64)
        sums = (members @ values).toarray()
        mean = sums / np.where(weight > 0, weight, 1.0)
        squares = (members @ values.multiply(values)).toarray() - sums * mean
        return Spread(weight, mean, np.maximum(squares, 0.0))

    mean, squares = np.zeros((2, n_groups, n_columns))
    weight = np.repeat(weight, n_columns, axis=1) if gaps else weight
    one_row = np.zeros(n_groups, np.int64)
    one_row[codes] = np.arange(n_rows)
    step = max(1, _SLICE_VALUES // max(n_rows, 1))
    for start in range(0, n_columns if n_rows else 0, step):
        columns = slice(start, start + step)
        part = values[:, columns]
        part = (part.toarray() if scipy.sparse.issparse(part) else part).astype(np.float64)
        if gaps:
            present = np.isfinite(part)
            part[~present], weight[:, columns] = 0.0, members @ present
        # From one of a group's own rows, so that a constant has anomalies of exactly zero.
        origin = part[one_row]
        part -= origin[codes]
        if gaps:
            part *= present
        sums, mass = members @ part, weight[:, columns] if gaps else weight
        shift = sums / np.where(mass > 0, mass, 1.0)
        mean[:, columns] = origin + shift
        squares[:, columns] = members @ np.square(part, out=part) - sums * shift
    return Spread(weight, mean, np.maximum(squares, 0.0))


@dataclass(frozen=True)
class GroupReducer(Reducer):
    """Gives the `GroupMoments` of the rows that a sketch uses: the whole ones, unless `gaps`."""

    gaps: bool = False

    def summarise(self, shared: SharedBlock) -> GroupMoments:
        block = shared.used
        codes, labels = group_codes(block.groups, len(block))
        check_groups(len(labels), block.values.shape[1])
        values, weights = block.values, block.weights
        weights = np.ones(len(block)) if weights is None else weights
        usable = weights > 0 if self.gaps else (weights > 0) & finite_rows(values)
        if not usable.all():
            values, codes, weights = values[usable], codes[usable], weights[usable]
        spread = group_spread(values, codes, len(labels), weights, gaps=self.gaps)
        return GroupMoments(labels, spread)


class _LabelledPass(Pass):
    """A pass in which a row with no group counts as a row with a gap."""

    def __call__(self, block: Block, chunk_of_row: np.ndarray | None = None) -> Summaries:
        if block.groups is not None and (unlabelled := pd.isna(block.groups)).any():
            weights = 1.0 if block.weights is None else block.weights
            block = replace(block, weights=np.where(unlabelled, np.nan, weights))
        return super().__call__(block, chunk_of_row)


@dataclass
class GroupedRunner:
    """Runs a sketching pass with some `others` of reducers, and with the sums of any groups.

    The sketch is then of all the rows together, and any sample is of their anomalies.
    """

    others: dict[str, Reducer] = field(default_factory=dict)
    found: Summaries = field(default_factory=Summaries)  # by the last pass

    def __call__(self, rows: Rows, reading: Pass, held: dict[int, Any]) -> Summaries:
        reducers = {**reading.reducers, **self.others}
        if rows.groups is not None:
            sketching = reducers["sketch"]
            assert isinstance(sketching, SketchReducer)
            reducers["sketch"] = replace(sketching, by_group=False)
            reducers["groups"] = GroupReducer(gaps=sketching.missing == "available")
        self.found = found = _LabelledPass(reducers, reading.keep).run(rows, "sketching", held)
        if "groups" in found and "sample" in found:
            found["sample"] = found["groups"].means.removed_from_sample(found["sample"])
        return found


def moments_of_scan(scan: Scan, center_by: str) -> GroupMoments:
    """The groups' moments, if the scan has them for the very rows that its models use."""
    if scan._by != center_by:
        raise ValueError(
            f"This scan has no means for center_by={center_by!r}. Scan with by={center_by!r}, or "
            "fit the data itself."
        )
    stats = scan._contents.columns.selected(scan._design.keep)
    if None in stats.labels or scan._model_sketches["covariance"].n_skipped:
        raise ValueError(
            "Some of the scanned rows have gaps or no group, so the scan's means are not those of "
            "the rows that a model uses. For center_by, fit the data itself."
        )
    return GroupMoments(stats.labels, replace(stats.values, weight=stats.values.weight[:, :1]))
