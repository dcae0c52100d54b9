"""Feature maps that are a function of a random projection, on the compiled kernel."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, ClassVar

import numpy as np

from dask_sketch.features import runs
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.operators import Operator, check_matrix
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.totals import Totals
from dask_sketch.kernels import accumulate as loop
from dask_sketch.kernels import batches, csr, draws
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.reading import is_readable, readable
from dask_sketch.kernels.simd import aligned
from dask_sketch.limits import LARGEST_VALUE
from dask_sketch.store import Record

_COPY_VALUES = 2**20  # rows that need converting are copied this much at a time
_WEIGHT_STEP = 4  # weights within 2^4 of each other share a fixed-point unit
_SHRINK_STEP = 4  # a far row is halved a multiple of this many times


def weight_classes(weights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Split positive weights into (indices, float32 factors in (0, 1], exponent of two).

    A row's class depends on its own weight alone, so its rounding does too, at any magnitude.
    """
    positive = np.flatnonzero(weights > 0)
    fraction, power = np.frexp(weights[positive])
    ceilings = np.where(fraction == 0.5, power - 1, power)  # of log2(weight), exactly
    exponents = ceilings + -ceilings % _WEIGHT_STEP  # rounded up to a multiple of the step
    for exponent in np.unique(exponents).tolist():
        chosen = positive[exponents == exponent]
        yield chosen, np.ldexp(weights[chosen], -exponent).astype(np.float32), exponent


@dataclass(frozen=True, eq=False, repr=False)
class ProjectedFeatures(FeatureMap):
    """Φ(x) = f((x − center) Ω), where Ω is the working coordinates and then `operator`."""

    _options: ClassVar[tuple[str, ...]] = ("operator", "subsample", "sampling")
    _privacy_refusal = None

    operator: Operator

    def __post_init__(self) -> None:
        if self.operator.inputs != self.space.rank:
            raise ValueError("The operator does not fit the working coordinates.")
        super().__post_init__()

    @abstractmethod
    def _recipe(self, shrink: int) -> tuple[int, np.ndarray, np.ndarray]:
        """The kernel's kind, gains and dither, for rows that were halved `shrink` times."""

    @property
    def size(self) -> int:
        return self.operator.size

    def matrix(self) -> np.ndarray:
        """Ω, shape (d, m), in the data's units. Sketching never forms it."""
        check_matrix(self.n_columns, self.size)
        matrix, basis = self.operator.matrix(), self.space.basis
        return (matrix if basis is None else basis @ matrix) / self.space.scale[:, None]

    def _share_computed(self, sampling: Sampling) -> float:
        scheme, count = sampling.resolve(self.size, self.operator.width)
        slots = sampling.slots(self.size, self.operator.width)
        return 1.0 if scheme == draws.ALL else count / slots

    def _project(self, X: Any) -> np.ndarray:
        return self.operator.apply(self.space.to_working(self._check_rows(X)))

    def _own_record(self) -> Record:
        return Record(self.kind).with_part("operator", self.operator.to_record())

    @classmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        return {"operator": Operator.from_record(record.part("operator"))}

    def _means(self, totals: Totals) -> np.ndarray:
        """Each sum over the weight that reached it: shape (1, m), or (2, m) if complex."""
        sums, mass = totals.sums.to_floats().reshape(-1, self.size), totals.mass.to_floats()
        return np.divide(sums, mass, out=np.zeros_like(sums), where=mass > 0)

    @cached_property
    def _frames(self) -> dict[int, batches.Frame]:
        """Those made so far, by walk."""
        return {}

    def _accumulate(
        self, rows: Matrix, weights: np.ndarray | None, keys: np.ndarray, sampling: Sampling
    ) -> Totals:
        return self._in_groups(rows, weights, keys, sampling, runs.Groups())

    def _accumulate_groups(
        self,
        rows: Matrix,
        weights: np.ndarray | None,
        keys: np.ndarray,
        sampling: Sampling,
        starts: np.ndarray,
    ) -> Totals:
        n_groups = len(starts) - 1
        if n_groups == 1 or self._skips_zeros(rows):
            return super()._accumulate_groups(rows, weights, keys, sampling, starts)
        groups = runs.Groups(np.repeat(np.arange(n_groups), np.diff(starts)), n_groups)
        return self._in_groups(rows, weights, keys, sampling, groups)

    def _skips_zeros(self, rows: Matrix) -> bool:
        return self.space.basis is not None and csr.stays_sparse(rows, self.center)

    def _in_groups(
        self,
        rows: Matrix,
        weights: np.ndarray | None,
        keys: np.ndarray,
        sampling: Sampling,
        groups: runs.Groups,
    ) -> Totals:
        if weights is None:
            return self._run(rows, None, aligned(0), keys, groups, sampling, 0, 0)
        classes = list(weight_classes(weights)) or [(np.empty(0, np.int64), aligned(0), 0)]
        parts = (
            self._run(rows, at, factors, keys[at], groups.take(at), sampling, exponent, 0)
            for at, factors, exponent in classes
        )
        return reduce(add, parts)

    def _run(
        self,
        rows: Matrix,
        chosen: np.ndarray | None,
        weights: np.ndarray,
        keys: np.ndarray,
        groups: runs.Groups,
        sampling: Sampling,
        exponent: int,
        shrink: int,
    ) -> Totals:
        """The totals of `rows[chosen]`, with weights × 2^`exponent`, halved `shrink` times."""
        n_groups = groups.n_groups
        in_place = chosen is None and is_readable(rows, runs.MOST_BANDS if n_groups == 1 else 0)
        walk = runs.walk_of(rows if in_place else None, self.space) if n_groups == 1 else runs.LONG
        if walk not in self._frames:
            self._frames[walk] = runs.frame_of(self.space, self.operator, walk)
        frame = self._frames[walk]
        if shrink:
            frame = frame._replace(inverse_scale=np.ldexp(frame.inverse_scale, -shrink))
        kind, gains, dither = self._recipe(shrink)
        scheme, per_row = sampling.resolve(self.size, self.operator.width)
        seed = np.uint64(int(self.fingerprint[:16], 16))
        slots = sampling.slots(self.size, self.operator.width)
        recipe = loop.Recipe(kind, self.size, gains, dither, scheme, per_row, slots, seed)
        skips_zeros = self._skips_zeros(rows)
        width = rows.shape[1]
        if skips_zeros:
            width = max(frame.reduced_stride, int(csr.stored_per_row(rows, self.center)))
        step = loop.MAX_ROWS if in_place else min(_COPY_VALUES // width + 1, loop.MAX_ROWS)
        count = rows.shape[0] if chosen is None else len(chosen)
        new_run = partial(runs.Run, frame, self.center, self.operator, recipe, n_groups=n_groups)

        def parts() -> Iterator[Totals]:
            run, counts = None, np.zeros((n_groups, 2), np.int64)  # rows added, and skipped
            for start in range(0, max(count, 1), step):
                run = run or new_run(weighted=weights.size > 0, skips_zeros=skips_zeros)
                part = slice(start, start + step)
                values, own = rows[part if chosen is None else chosen[part]], groups.take(part)
                if skips_zeros:
                    aside = run.add_sparse(self.space.offsets(values), weights[part], keys[part])
                else:
                    values = values if in_place else readable(values, most_bands=0)
                    aside = run.add_dense(values, weights[part], keys[part], own)
                counts[:, 0] += own.sizes(values.shape[0]) - own.take(aside).sizes(aside.size)
                if aside.size:
                    levels = self._halvings(self.space.offsets(values[aside]), shrink)
                    skipped = aside[levels == 0]
                    counts[:, 1] += own.take(skipped).sizes(skipped.size)
                    for level in np.unique(levels[levels > 0]).tolist():
                        far.setdefault(level, []).append(start + aside[levels == level])
                if start + step >= count or not run.has_room(step):
                    yield self._totals(run, kind, counts, exponent, shrink)
                    run, counts = None, np.zeros_like(counts)
            for level, pieces in far.items():
                at = np.concatenate(pieces)
                again = at if chosen is None else chosen[at]
                factors = weights[at] if weights.size else weights
                own = groups.take(at)
                yield self._run(rows, again, factors, keys[at], own, sampling, exponent, level)

        far: dict[int, list[np.ndarray]] = {}  # rows to add again, by how often to halve them
        return reduce(add, parts())

    def _halvings(self, offsets: Matrix, shrink: int) -> np.ndarray:
        """How often to halve each centred row so that it fits; 0 if it is not finite."""
        levels = np.zeros(offsets.shape[0], np.int64)
        reach = csr.largest(offsets, np.minimum(self.space.spread, self.space.scale))
        fits = np.maximum(reach, csr.largest(offsets)) < LARGEST_VALUE
        excess = np.log2(reach[fits] * np.sqrt(2 / batches.MAX_SQUARED_NORM))
        # Still too long after this, it is set aside again and halved further.
        steps = np.maximum(np.ceil(excess / _SHRINK_STEP), shrink // _SHRINK_STEP + 1)
        levels[fits] = steps * _SHRINK_STEP
        return levels

    def _totals(
        self, run: runs.Run, kind: int, counts: np.ndarray, exponent: int, shrink: int
    ) -> Totals:
        wave, square = exponent - batches.WAVE_BITS, exponent - batches.SQUARE_BITS

        def pair(first: np.ndarray, second: np.ndarray, unit: int, step: int) -> Exact:
            if not step:
                return Exact.from_integers(np.hstack([first, second]), unit)
            zeros = np.zeros_like(first)
            firsts = Exact.from_integers(np.hstack([first, zeros]), unit)
            return firsts + Exact.from_integers(np.hstack([zeros, second]), unit + step)

        def moments(both: np.ndarray) -> Exact:
            return pair(both[:, 0], both[:, 1], square + shrink, shrink)

        real, imaginary = run.sums.real[:, : self.size], run.sums.imaginary[:, : self.size]
        if kind == loop.QUADRATIC:
            features = Exact.from_integers(real, square + 2 * shrink)
        else:
            features = pair(real, imaginary, wave, 0)
        return Totals(
            sums=features,
            mass=Exact.from_integers(run.mass[:, : self.size], wave),
            weight=pair(run.weight[:, :1], run.weight[:, 1:], wave, exponent),
            counts=Exact.from_integers(counts),
            columns=moments(run.column_moments()),
            reduced=moments(run.reduced_moments()),
        )
