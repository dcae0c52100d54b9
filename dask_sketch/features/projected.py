"""Feature maps that are a function of a random projection, on the compiled kernel."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from dask_sketch.features.base import FeatureMap
from dask_sketch.features.operators import Operator
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.totals import Totals
from dask_sketch.kernels import accumulate as loop
from dask_sketch.kernels import csr, draws, hadamard, sparse
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import as_floats
from dask_sketch.kernels.project import SPARE
from dask_sketch.kernels.simd import LANES, aligned, padded, round_up
from dask_sketch.store import Record

LARGEST_VALUE = 1e150  # a square of more would overflow, so such a value counts as infinite
_BATCH_VALUES = 2048  # rows and products of this many float32 each stay in the first-level cache
_COPY_VALUES = 2**20  # rows that need converting are copied this much at a time
_WEIGHT_STEP = 4  # weights within 2^4 of each other share a fixed-point unit
_SHRINK_STEP = 4  # a far row is halved a multiple of this many times


def weight_classes(weights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Split positive weights into (indices, float32 factors in (0, 1], exponent of two).

    A row's class depends on its own weight alone, so its rounding does too, at any magnitude.
    """
    positive = np.flatnonzero(weights > 0)
    fraction, power = np.frexp(weights[positive])
    exponents = -(-(power - (fraction == 0.5)) // _WEIGHT_STEP) * _WEIGHT_STEP
    for exponent in np.unique(exponents).tolist():
        chosen = positive[exponents == exponent]
        yield chosen, np.ldexp(weights[chosen], -exponent).astype(np.float32), exponent


@dataclass(frozen=True, eq=False, repr=False)
class ProjectedFeatures(FeatureMap):
    """Φ(x) = f((x − center) Ω), where Ω is the working coordinates and then `operator`."""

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
        matrix, basis = self.operator.matrix(), self.space.basis
        return (matrix if basis is None else basis @ matrix) / self.space.scale[:, None]

    def _share_computed(self, sampling: Sampling) -> float:
        scheme, count = sampling.resolve(self.size, self.operator.width)
        among = self.operator.blocks.count if scheme == draws.BLOCK else self.size
        return 1.0 if scheme == draws.ALL else count / among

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
    def _frame(self) -> loop.Frame:
        space, stride, basis = self.space, self.operator.stride, aligned(0)
        if space.basis is not None:
            stride, columns = round_up(space.n_columns), round_up(space.rank)
            full = np.zeros((stride, columns), np.float32)
            full[: space.n_columns, : space.rank] = space.basis
            basis = padded(full.reshape(stride, -1, LANES).transpose(1, 0, 2), full.size)
        return loop.Frame(
            stride,
            padded(space.center, stride, np.float64),
            padded(1 / space.scale, stride, np.float64),
            padded(space.scale / space.spread, stride),
            basis,
            self.operator.stride if basis.size else 0,
        )

    def _accumulate(
        self, rows: Any, weights: np.ndarray | None, keys: np.ndarray, sampling: Sampling
    ) -> Totals:
        if weights is None or not weights.any():
            return self._run(
                rows if weights is None else rows[:0], None, aligned(0), keys, sampling, 0, 0
            )
        parts = (
            self._run(rows, chosen, factors, keys[chosen], sampling, exponent, 0)
            for chosen, factors, exponent in weight_classes(weights)
        )
        return reduce(add, parts)

    def _run(
        self,
        rows: Any,
        chosen: np.ndarray | None,
        weights: np.ndarray,
        keys: np.ndarray,
        sampling: Sampling,
        exponent: int,
        shrink: int,
    ) -> Totals:
        """The totals of `rows[chosen]`, with weights × 2^`exponent`, halved `shrink` times."""
        blocks, frame = self.operator.blocks, self._frame
        if shrink:
            frame = frame._replace(inverse_scale=np.ldexp(frame.inverse_scale, -shrink))
        kind, gains, dither = self._recipe(shrink)
        scheme, per_row = sampling.resolve(self.size, blocks.width)
        seed = np.uint64(int(self.fingerprint[:16], 16))
        recipe = loop.Recipe(kind, self.size, gains, dither, scheme, per_row, seed)
        skips_zeros = frame.basis.size and csr.stays_sparse(rows, self.center)
        scratch = _scratch(_reduced(frame) if skips_zeros else frame, self.operator, recipe)
        whole = chosen is None and isinstance(rows, np.ndarray) and rows.flags.c_contiguous
        direct = whole and rows.dtype in (np.float32, np.float64)
        width = rows.shape[1]
        if skips_zeros:
            width = max(frame.reduced_stride, int(csr.stored_per_row(rows, self.center)))
        step = loop.MAX_ROWS if direct else round_up(_COPY_VALUES // width + 1, 4)
        count = rows.shape[0] if chosen is None else len(chosen)

        parts, far, n_far = [], [], 0
        for start in range(0, max(count, 1), loop.MAX_ROWS):
            sums, stop = _zero_sums(frame, self.operator), min(start + loop.MAX_ROWS, count)
            for first in range(start, stop, step):
                part = slice(first, min(first + step, stop))
                values = rows[part if chosen is None else chosen[part]]
                plan = frame, blocks, recipe, scratch, sums
                if skips_zeros:
                    offsets = self.space.offsets(values)
                    aside = _add_sparse(offsets, weights[part], keys[part], *plan)
                else:
                    aside = _add_dense(as_floats(values), weights[part], keys[part], *plan)
                if aside.size:
                    levels = self._halvings(self.space.offsets(values[aside]), shrink)
                    far.append((first + aside[levels > 0], levels[levels > 0]))
                    n_far += aside.size
            n_finite = sum(len(indices) for indices, _ in far)
            counts = np.array([stop - start - n_far, n_far - n_finite])
            parts.append(self._totals(sums, recipe, counts, exponent, shrink))
            if n_finite:
                indices, levels = (np.concatenate(column) for column in zip(*far, strict=True))
                for level in np.unique(levels).tolist():
                    at = indices[levels == level]
                    again = at if chosen is None else chosen[at]
                    factors = weights[at] if weights.size else weights
                    parts.append(
                        self._run(rows, again, factors, keys[at], sampling, exponent, level)
                    )
            parts, far, n_far = [reduce(add, parts)], [], 0
        return parts[0]

    def _halvings(self, offsets: Any, shrink: int) -> np.ndarray:
        """How often to halve each centred row so that it fits; 0 if it is not finite."""
        levels = np.zeros(offsets.shape[0], np.int64)
        reach = csr.largest(offsets, np.minimum(self.space.spread, self.space.scale))
        fits = np.maximum(reach, csr.largest(offsets)) < LARGEST_VALUE
        excess = np.log2(reach[fits] * np.sqrt(2 / loop.MAX_SQUARED_NORM))
        # Still too long after this, it is set aside again and halved further.
        steps = np.maximum(np.ceil(excess / _SHRINK_STEP), shrink // _SHRINK_STEP + 1)
        levels[fits] = steps * _SHRINK_STEP
        return levels

    def _totals(
        self, sums: loop.Sums, recipe: loop.Recipe, counts: np.ndarray, exponent: int, shrink: int
    ) -> Totals:
        wave, square = exponent - loop.WAVE_BITS, exponent - loop.SQUARE_BITS

        def pair(first: np.ndarray, second: np.ndarray, unit: int, step: int) -> Exact:
            zeros = np.zeros_like(first)
            if not step:
                return Exact.from_integers(np.concatenate([first, second]), unit)
            return Exact.from_integers(np.concatenate([first, zeros]), unit) + Exact.from_integers(
                np.concatenate([zeros, second]), unit + step
            )

        def moments(flat: np.ndarray, length: int) -> Exact:
            first, second = flat.reshape(2, -1)[:, :length]
            return pair(first, second, square + shrink, shrink)

        real, imaginary = sums.real[: self.size], sums.imaginary[: self.size]
        if recipe.kind == loop.QUADRATIC:
            features = Exact.from_integers(real, square + 2 * shrink)
        else:
            features = pair(real, imaginary, wave, 0)
        by_block = recipe.scheme in (draws.ALL, draws.BLOCK)
        mass = np.repeat(sums.block_mass, self.operator.width) if by_block else sums.feature_mass
        return Totals(
            sums=features,
            mass=Exact.from_integers(mass[: self.size], wave),
            weight=pair(sums.weight[:1], sums.weight[1:], wave, exponent),
            counts=Exact.from_integers(counts),
            columns=moments(sums.moments, self.n_columns),
            reduced=moments(sums.reduced_moments, self.space.rank),
        )


def _add_dense(rows: np.ndarray, weights: np.ndarray, keys: np.ndarray, *plan: Any) -> np.ndarray:
    """Add `rows` to the sums in `plan`, and return the indices of those that were set aside."""
    aside = np.empty(len(rows), np.int64)
    return aside[: loop.accumulate(rows, weights, keys, *plan, aside)]


def _add_sparse(offsets: Any, weights: np.ndarray, keys: np.ndarray, *plan: Any) -> np.ndarray:
    """As `_add_dense`, for centred sparse rows. They are dense only once the basis reduces them."""
    frame, blocks, recipe, scratch, sums = plan
    fits = np.empty(offsets.shape[0], bool)
    rows = np.zeros((len(fits), frame.basis.size // frame.stride), np.float32)
    sparse.reduce_rows(csr.Entries.of(offsets), weights, frame, sums.moments, rows, fits)
    if not fits.all():
        rows, keys, weights = rows[fits], keys[fits], weights[fits] if weights.size else weights
    sums = sums._replace(moments=sums.reduced_moments)
    _add_dense(as_floats(rows), weights, keys, _reduced(frame), blocks, recipe, scratch, sums)
    return np.flatnonzero(~fits)


def _reduced(frame: loop.Frame) -> loop.Frame:
    """The frame for rows that `frame` has already checked and taken to working coordinates."""
    stride = frame.reduced_stride
    ones = np.ones(stride)
    return loop.Frame(stride, 0 * ones, ones, ones.astype(np.float32), aligned(0), 0, np.inf)


def _zero_sums(frame: loop.Frame, operator: Operator) -> loop.Sums:
    count = operator.blocks.count
    length = count * operator.width
    sizes = (length, length, count, length, 2 * frame.stride, 2 * frame.reduced_stride, 2)
    return loop.Sums(*(aligned(size, np.int64) for size in sizes))


def _scratch(frame: loop.Frame, operator: Operator, recipe: loop.Recipe) -> loop.Scratch:
    together = recipe.scheme == draws.ALL and hadamard.suits(operator.blocks)
    n_rows = round_up(max(1, _BATCH_VALUES // frame.stride), LANES if together else 4)
    n_jobs = max(n_rows, _BATCH_VALUES // operator.width)
    masked = recipe.scheme in (draws.UNIFORM, draws.BERNOULLI)
    among = operator.size if masked else operator.blocks.count
    return loop.Scratch(
        rows=aligned(n_rows * frame.stride),
        reduced=aligned(n_rows * frame.reduced_stride),
        columns=aligned(n_rows * operator.width * together),
        row_weights=aligned(n_rows),
        row_keys=np.zeros(n_rows, np.uint64),
        tail=aligned(LANES, np.float64),
        ones=np.ones(frame.reduced_stride, np.float32),
        products=aligned((n_jobs + 1) * operator.width + SPARE),
        sines=aligned(n_jobs * operator.width),
        starts=np.zeros(n_jobs, np.int64),
        which=np.zeros(n_jobs, np.int64),
        job_units=aligned(n_jobs),
        job_masks=aligned(n_jobs * operator.width * masked),
        job_of_block=np.zeros(operator.blocks.count, np.int64),
        taken=np.zeros(among, np.bool_),
        picks=np.arange(among),
    )
