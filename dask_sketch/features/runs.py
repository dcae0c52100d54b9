"""Setting up the compiled sketching loop, and feeding it rows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dask_sketch.features.operators import Operator
from dask_sketch.features.space import Space
from dask_sketch.kernels import accumulate as loop
from dask_sketch.kernels import csr, draws, hadamard, sparse
from dask_sketch.kernels.batches import (
    BANDS,
    LONG,
    PACKED,
    SQUARE_BITS,
    WAVE_BITS,
    Batch,
    Frame,
    Moments,
)
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import read_only
from dask_sketch.kernels.project import SPARE
from dask_sketch.kernels.reading import Source
from dask_sketch.kernels.simd import LANES, aligned, padded, round_up

MOST_BANDS = 256  # with more, a batch of them leaves the second-level cache
_BATCH_VALUES = 2048  # rows and products of this many float32 each stay in the first-level cache
_BAND_ROWS = 64  # in a batch: a cache line of each band, even of bytes
_FEWEST_ROWS = 16  # in a batch, to share the cost of loading the sums; 8 and 32 are 5% slower


class Groups(NamedTuple):
    """Which of `n_groups` each row is in. With one group, `codes` may be empty."""

    codes: np.ndarray = np.empty(0, np.int64)
    n_groups: int = 1

    def take(self, rows: np.ndarray | slice) -> "Groups":
        return Groups(self.codes[rows], self.n_groups) if self.codes.size else self

    def sizes(self, n_rows: int) -> np.ndarray:
        """How many of these `n_rows` rows each group has."""
        if self.n_groups == 1:
            return np.array([n_rows])
        return np.bincount(self.codes, minlength=self.n_groups)


def walk_of(rows: Matrix, space: Space) -> int:
    """How the kernel walks `rows`, which are readable or will be copied row by row."""
    if isinstance(rows, np.ndarray) and not rows.flags.c_contiguous:
        return BANDS
    return PACKED if space.n_columns < LANES and space.basis is None else LONG


def frame_of(space: Space, operator: Operator, walk: int) -> Frame:
    """The arrays of `space`, laid out for `walk`."""
    d, basis, rank = space.n_columns, aligned(0), 0
    stride = d if walk == PACKED else operator.stride
    if space.basis is not None:
        stride, rank = round_up(d), round_up(space.rank)
        full = np.zeros((stride, rank), np.float32)
        full[:d, : space.rank] = space.basis
        basis = padded(full.reshape(stride, -1, LANES).transpose(1, 0, 2), full.size)

    def laid_out(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        if walk != LONG:
            values = np.tile(values, LANES) if walk == PACKED else np.repeat(values, LANES)
        return padded(values, round_up(values.size), dtype)

    return Frame(
        walk,
        d if walk == LONG else d * LANES,
        stride,
        laid_out(space.center, np.float64),
        laid_out(1 / space.scale, np.float64),
        laid_out(space.scale / space.spread, np.float32),
        padded(space.scale / space.spread, round_up(d)),
        basis,
        rank,
        operator.stride if rank else 0,
    )


def _reduced(frame: Frame) -> Frame:
    """The frame for rows that `frame` has already checked and taken to working coordinates."""
    ones, stride = np.ones(frame.rank), frame.reduced_stride
    units = ones.astype(np.float32)
    return Frame(LONG, frame.rank, stride, 0 * ones, ones, units, units, aligned(0), 0, 0, np.inf)


class Run:
    """The int64 sums of some rows, and the memory in which they are made.

    Each array that it gives has a first axis for the groups. Several groups need the walk `LONG`.
    """

    def __init__(
        self,
        frame: Frame,
        center: np.ndarray,
        operator: Operator,
        recipe: loop.Recipe,
        *,
        weighted: bool,
        skips_zeros: bool,
        n_groups: int,
    ) -> None:
        self._frame, self._center, self._recipe, self._operator = frame, center, recipe, operator
        blocks, self._n_rows = operator.blocks, 0
        length = blocks.count * blocks.width
        n_masses = {draws.ALL: 0, draws.BLOCK: blocks.count}.get(recipe.scheme, length)
        # One table has a line for each group, with all its sums and moments.
        sizes = length, length, n_masses, 2 * frame.center.size, 2 * frame.rank, 2
        edges = np.cumsum([0, *map(round_up, sizes)]).tolist()
        table = aligned(n_groups * edges[-1], np.int64).reshape(n_groups, -1)
        parts = [table[:, start : start + size] for start, size in zip(edges, sizes, strict=False)]
        self.sums, self._moments = loop.Sums(*parts[:3]), Moments(*parts[3:])
        sums = loop.Sums(*(part[0] for part in self.sums))
        moments = Moments(*(part[0] for part in self._moments))
        if skips_zeros:
            frame, moments = _reduced(frame), moments._replace(columns=moments.reduced)
        work, n_rows = _work(frame, operator, recipe)
        batch = _batch(frame, n_rows, weighted)
        self._plan = loop.Plan(frame, batch, moments, work, blocks, recipe, sums, edges[-1])

    def add_dense(
        self, rows: np.ndarray, weights: np.ndarray, keys: np.ndarray, groups: Groups
    ) -> np.ndarray:
        """Add readable `rows`, and return the indices of those that were set aside."""
        (n, d), walk = rows.shape, self._plan.frame.walk
        padding = -d % LANES  # values past a row's end that its last vector reads
        overrun = math.ceil(padding / d)  # the later rows that hold them
        body = max(n - overrun, 0) if walk == LONG else n - n % LANES
        aside = self._add(Source.of(rows)._replace(n_rows=body), weights, keys, groups.codes)
        if body == n:
            return aside
        # The kernel reads whole vectors, so the last rows are copied and followed by the centre.
        shape = 2 * overrun if walk == LONG else LANES, d
        tail = np.empty(shape, order="F" if walk == BANDS else "C")
        tail[: n - body], tail[n - body :] = rows[body:], self._center
        source = Source.of(tail)._replace(n_rows=n - body)
        later = self._add(source, weights[body:], keys[body:], groups.codes[body:])
        return np.concatenate([aside, body + later])

    def add_sparse(self, offsets: Matrix, weights: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """As `add_dense`, for one group of centred sparse rows, which are dense once reduced."""
        fits = np.empty(offsets.shape[0], bool)
        rows = np.zeros((len(fits), self._frame.rank), np.float32)
        entries, moments = csr.Entries.of(offsets), self._moments.columns[0]
        sparse.reduce_rows(entries, weights, self._frame, moments, rows, fits)
        if not fits.all():
            rows, keys, weights = rows[fits], keys[fits], weights[fits] if weights.size else weights
        self.add_dense(rows, weights, keys, Groups())
        return np.flatnonzero(~fits)

    def _add(
        self, source: Source, weights: np.ndarray, keys: np.ndarray, codes: np.ndarray
    ) -> np.ndarray:
        aside, by_row = np.empty(source.n_rows, np.int64), map(read_only, (weights, keys, codes))
        self._n_rows += source.n_rows
        return aside[: loop.accumulate(source, *by_row, aside, self._plan)]

    def has_room(self, n_rows: int) -> bool:
        """Whether the sums would stay inside int64 with `n_rows` more, up to `MAX_ROWS`."""
        if self._n_rows + n_rows <= loop.MAX_ROWS:
            return True
        # They would add under 2^61 to a moment. The weight bounds the sums of sinusoids.
        largest = max(np.abs(part).max(initial=0) for part in self._moments)
        return self._recipe.kind != loop.QUADRATIC and largest < 2**56

    @property
    def weight(self) -> np.ndarray:
        """Σw and Σw²."""
        return self._moments.weight

    @property
    def mass(self) -> np.ndarray:
        """The weight that reached each feature, padding included."""
        blocks, scheme = self._operator.blocks, self._recipe.scheme
        if scheme == draws.ALL:
            return np.broadcast_to(self.weight[:, :1], self.sums.real.shape)
        if scheme == draws.BLOCK:
            return np.repeat(self.sums.mass, blocks.width, axis=1)
        return self.sums.mass

    def column_moments(self) -> np.ndarray:
        """Σwv and Σwv² of each column, shape (groups, 2, d)."""
        lanes, walk, d = _by_lane(self._moments.columns), self._frame.walk, self._center.size
        if walk == LONG:
            return lanes[..., :d]
        if walk == PACKED:
            return lanes.reshape(-1, 2, LANES, d).sum(axis=2)
        return lanes.reshape(-1, 2, d, LANES).sum(axis=3)

    def reduced_moments(self) -> np.ndarray:
        """The same along the basis, if there is one."""
        return _by_lane(self._moments.reduced)[..., : self._operator.inputs]


def _by_lane(moments: np.ndarray) -> np.ndarray:
    n_groups = len(moments)
    return moments.reshape(n_groups, -1, 2, LANES).transpose(0, 2, 1, 3).reshape(n_groups, 2, -1)


def _batch(frame: Frame, n_rows: int, weighted: bool) -> Batch:
    return Batch(
        n_rows,
        weighted,
        rows=aligned(n_rows * frame.stride + LANES),
        bands=aligned(n_rows * frame.stride if frame.walk == BANDS else 0),
        reduced=aligned(n_rows * frame.reduced_stride),
        ones=np.ones(frame.rank, np.float32),
        kept=np.zeros(n_rows, np.int64),
        units=np.full(n_rows, 2.0**WAVE_BITS, np.float32),
        factors=np.full(n_rows, 2.0**SQUARE_BITS),
        lane_factors=aligned(
            n_rows * frame.stride + LANES if frame.walk == PACKED else 0, np.float64
        ),
    )


def _work(frame: Frame, operator: Operator, recipe: loop.Recipe) -> tuple[loop.Work, int]:
    """The working memory for `recipe`, and the number of rows in a batch."""
    blocks, width, cls = operator.blocks, operator.width, loop.Work
    if recipe.kind == loop.FOURIER and recipe.scheme == draws.ALL:
        cls = loop.EveryWaveTransposed if hadamard.suits(blocks) else loop.EveryWave
    elif recipe.kind == loop.FOURIER and recipe.scheme == draws.BLOCK:
        cls = loop.SomeWaves
    transposed, masked = cls is loop.EveryWaveTransposed, recipe.scheme > draws.BLOCK
    n_rows = max(_BATCH_VALUES // max(frame.stride, LANES), _FEWEST_ROWS)
    n_rows = max(n_rows, _BAND_ROWS * (frame.walk == BANDS))
    n_rows = round_up(n_rows, LANES if transposed or frame.walk != LONG else 4)
    n_jobs = max(n_rows, _BATCH_VALUES // width, recipe.per_row * (cls is loop.SomeWaves))
    among = operator.size if masked else blocks.count
    work = cls(
        n_jobs,
        products=aligned((n_jobs + 1) * width + SPARE),
        spare=aligned(n_jobs * width),
        columns=aligned(n_jobs * width * (transposed or masked)),
        starts=np.zeros(n_jobs, np.int64),
        which=np.zeros(n_jobs, np.int64),
        units=aligned(n_jobs),
        job_of_block=np.zeros(blocks.count, np.int64),
        taken=np.zeros(among, np.uint8),
        picks=np.arange(among),
    )
    return work, n_rows
