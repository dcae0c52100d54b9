"""Compare the queries that visit each cell with the rows that are its members.

8-bit products rule out most pairs, and the rest are measured from the rows themselves. The bytes
are offsets from the cell's own mean, so they are as fine as the cell is small.

What happens to a close pair depends on `found`, which is `Nearest` or `Earliest`. Both have
`limits`: for each query, the greatest squared distance that is of use, or -1 if none is.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_sketch.kernels.compare import (
    least,
    lowest_bit,
    mask_at_most,
    maximum,
    minimum,
    where_less,
)
from dask_sketch.kernels.jit import as_int, borrowed, by_class, inline, kernel, routine
from dask_sketch.kernels.search_int8 import (
    BATCH,
    CENTER_LIMIT,
    OFFSET,
    PANELS,
    ROW_LIMIT,
    Codes,
    Panels,
    encode,
    multiply,
)
from dask_sketch.kernels.simd import LANES, fma, load, prefetch, single, splat, store, total

_ROUNDING = 4e-6  # of float32 sums, as a share of the squared lengths
STRIDE = 4 * LANES  # members whose bounds are tested at once, with a bit for each
_MEAN_ROWS = 32  # enough for a cell's rough mean


class Side(NamedTuple):
    """Rows by cell. Cell c has the entries `listed[starts[c] : starts[c + 1]]`, in order of id."""

    values: np.ndarray  # (n, d), float32 or float64
    rows: np.ndarray  # int64, each entry's row of `values`
    ids: np.ndarray  # int64, each entry's id
    starts: np.ndarray
    listed: np.ndarray


class Nearest(NamedTuple):
    """Each query's k nearest so far, by distance and then by id. Infinity and -1 fill the rest."""

    limits: np.ndarray
    squares: np.ndarray  # float64 (queries, k)
    ids: np.ndarray  # int64 (queries, k)


class Earliest(NamedTuple):
    """For each query, the lowest ids within a fixed distance, in order."""

    limits: np.ndarray
    windows: np.ndarray  # int64 (queries, 2), the range of ids that are still of use
    ids: np.ndarray  # int64 (queries, most)
    squares: np.ndarray  # empty: no distance is kept
    counts: np.ndarray  # int64 (queries,), how many of its `ids` each has filled


class Mutual(NamedTuple):
    """For a graph, where each comparison serves the member's list as well as the query's."""

    lists: np.ndarray  # int64, each member's row of `found`; empty if members have no lists
    both_ways: bool  # whether to look for the members' neighbours too, or only to pass on finds


class Work(NamedTuple):
    """Working memory, for a tile of members and a batch of queries."""

    origin: np.ndarray  # float64 (width,), where width is d in whole vectors
    signs: np.ndarray  # float64 (width,)
    gains: np.ndarray  # float64 (width,), the signs over the tile's unit of length
    tail: np.ndarray  # float64 (LANES,)
    batch: np.ndarray  # (BATCH, d)
    codes: Codes  # of the batch
    code_bytes: np.ndarray  # int8 (BATCH, width), a view of the codes
    words: np.ndarray  # int32, the tile's codes as `Panels` has them
    offsets: np.ndarray  # int32 (tile,)
    steps: np.ndarray  # float32 (tile,)
    low_norms: np.ndarray  # float32 (tile,), squared lengths less their rounding error
    high_norms: np.ndarray  # and plus it
    own_limits: np.ndarray  # float32 (tile,), the limits of the members' own lists
    entries: np.ndarray  # int64 (tile, 3): each member's id, row of values and row of `found`
    products: np.ndarray  # float32 (BATCH × tile + STRIDE,)
    minima: np.ndarray  # float32, about 2 k in whole vectors
    candidates: np.ndarray  # int64 (tile,)
    active: np.ndarray  # int64 (queries,)


@kernel
def list_by_cell(routes: np.ndarray, first: int, starts: np.ndarray, listed: np.ndarray) -> None:
    """Fill a `Side`'s `starts`, which come as zeros, and `listed`, for the cells from `first`."""
    (n_entries, width), n_cells = routes.shape, len(starts) - 1
    for entry in range(n_entries):
        for rank in range(width):
            cell = routes[entry, rank] - first
            if 0 <= cell < n_cells:
                starts[cell] += 1
    for cell in range(n_cells):
        starts[cell + 1] += starts[cell]
    for entry in range(n_entries - 1, -1, -1):
        for rank in range(width):
            cell = routes[entry, rank] - first
            if 0 <= cell < n_cells:
                starts[cell] -= 1
                listed[starts[cell]] = entry


@inline
def _square(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    """The squared distance from `a[i]` to `b[j]`, from differences in the rows' own type."""
    d = a.shape[1]
    even = odd = splat(a.dtype.type(0))
    for column in range(0, d - LANES + 1, LANES):
        offset = load(a, i * d + column) - load(b, j * d + column)
        even, odd = odd, fma(offset, offset, even)  # two sums, so neither waits for the other
    result, rest = np.float64(total(even + odd)), d - d % LANES
    if not 1e-25 < result < 1e37:  # float32 may have overflowed or underflowed
        result, rest = np.float64(0), 0
    for column in range(rest, d):
        at = np.uint64(column)
        difference = np.float64(a[np.uint64(i), at]) - b[np.uint64(j), at]
        result += difference * difference
    return result


@routine
def _is_among_nearest(found: Nearest, query: int, identity: int) -> bool:
    matches = 0
    for place in range(found.ids.shape[1]):
        matches += found.ids[np.uint64(query), np.uint64(place)] == identity
    return matches > 0


@routine
def _is_among_earliest(found: Earliest, query: int, identity: int) -> bool:
    place = found.counts[query] - 1
    while place >= 0 and found.ids[query, place] > identity:
        place -= 1
    return place >= 0 and found.ids[query, place] == identity


@routine
def _any_id(found: Nearest, query: int) -> tuple[int, int]:
    return as_int(0), as_int(2**62)


@routine
def _own_window(found: Earliest, query: int) -> tuple[int, int]:
    return found.windows[query, 0], found.windows[query, 1]


@routine
def _insert_by_distance(found: Nearest, query: int, identity: int, square: float) -> None:
    squares, ids, row = found.squares, found.ids, np.uint64(query)
    last = place = squares.shape[1] - 1
    if square == squares[row, last] and identity > ids[row, last]:
        return
    while place:
        at, before = np.uint64(place), np.uint64(place - 1)
        other = squares[row, before]
        if other < square or (other == square and ids[row, before] < identity):
            break
        squares[row, at], ids[row, at] = other, ids[row, before]
        place -= 1
    squares[row, place], ids[row, place] = square, identity
    found.limits[row] = squares[row, last] if squares[row, last] > 0 else -1.0


@routine
def _insert_by_id(found: Earliest, query: int, identity: int, square: float) -> None:
    ids, most = found.ids, found.ids.shape[1]
    place = min(found.counts[query], most - 1)
    found.counts[query] = place + 1
    while place and ids[query, place - 1] > identity:
        ids[query, place] = ids[query, place - 1]
        place -= 1
    ids[query, place] = identity
    if found.counts[query] == most:
        found.windows[query, 1] = ids[query, most - 1]


_window = by_class({Nearest: _any_id, Earliest: _own_window})
_is_known = by_class({Nearest: _is_among_nearest, Earliest: _is_among_earliest})
_take = by_class({Nearest: _insert_by_distance, Earliest: _insert_by_id})


@routine
def _centre_on(members: Side, start: int, count: int, work: Work) -> float:
    """Set the origin and the gains for a tile. Returns the factor that squares are scaled by."""
    d, step = members.values.shape[1], count // _MEAN_ROWS + 1
    origin, n_rows, spread = work.origin, (count + step - 1) // step, 0.0
    for j in range(d):
        origin[j] = 0.0
    for place in range(start, start + count, step):
        row = np.uint64(members.rows[members.listed[place]])
        for j in range(d):
            origin[j] += members.values[row, np.uint64(j)]
    first, last = members.listed[start], members.listed[start + count - 1]
    for j in range(d):
        origin[j] /= n_rows
        spread += abs(members.values[members.rows[first], j] - origin[j])
        spread += abs(members.values[members.rows[last], j] - origin[j])
    gain = 1 / spread if spread > 1e-150 else 1.0
    for j in range(d):
        work.gains[j] = work.signs[j] * gain
    return gain * gain


@routine
def _encode_batch(
    side: Side, entries: np.ndarray, start: int, stop: int, limit: float, offset: int, work: Work
) -> int:
    """Write the codes of up to BATCH of `entries[start:stop]`, and return how many."""
    count, d = min(BATCH, stop - start), side.values.shape[1]
    for i in range(count):
        row = np.uint64(side.rows[entries[start + i]])
        for j in range(d):
            work.batch[np.uint64(i), np.uint64(j)] = side.values[row, np.uint64(j)]
        if start + i + 2 * BATCH < stop:
            prefetch(side.rows, entries[start + i + 2 * BATCH])
        if start + i + BATCH < stop:
            ahead = side.rows[entries[start + i + BATCH]]
            for j in range(0, min(d, 8 * LANES), LANES):
                prefetch(side.values, ahead * d + j)
    encode(work.batch[:count], work.origin, work.gains, limit, offset, work.tail, work.codes)
    return count


@routine
def _encode_tile(members: Side, start: int, count: int, work: Work) -> tuple[float, float]:
    """Lay out the members' codes. Returns their greatest length and error, in steps."""
    (words, facts), longest, worst = work.codes, 0.0, 0.0
    depth = words.shape[1]
    for first in range(0, count, BATCH):
        span = start + first, start + count
        for i in range(
            _encode_batch(members, members.listed, *span, CENTER_LIMIT, as_int(0), work)
        ):
            at, byte_sum = first + i, np.int32(0)
            for j in range(depth):
                work.words[np.uint64(first * depth + j * LANES + i)] = words[i, np.uint64(j)]
            for j in range(4 * depth):
                byte_sum = np.int32(byte_sum + work.code_bytes[np.uint64(i), np.uint64(j)])
            work.offsets[at] = np.int32(byte_sum * OFFSET << 16)
            if facts[i, 0] > 0:
                work.steps[at], norm = facts[i, 0], facts[i, 1] ** 2
                work.low_norms[at] = norm * (1 - _ROUNDING)
                work.high_norms[at] = norm * (1 + _ROUNDING)
                longest, worst = max(longest, facts[i, 3]), max(worst, facts[i, 2] / facts[i, 0])
            else:  # too far out for float32, so it is always measured
                work.steps[at], work.low_norms[at], work.high_norms[at] = 0.0, -np.inf, np.inf
    for at in range(count, (count + STRIDE - 1) // STRIDE * STRIDE):
        work.steps[at], work.low_norms[at], work.high_norms[at] = 0.0, np.nan, np.inf
    return longest, worst


class _Query(NamedTuple):
    """What turns a query's products into bounds on its squared distances, less its own norm."""

    at: int  # where they begin
    n_members: int
    factor: float
    norm: float
    slack: float  # the error of a product, for each unit of the member's step


@inline
def _within(work: Work, query: _Query, j: int, limit: float) -> int:
    """A bit for each of 16 members: whether it may be within `limit`, or within its own."""
    base = fma(load(work.steps, j), single(-query.slack), load(work.low_norms, j))
    lower = fma(load(work.products, query.at + j), single(query.factor), base)
    own = load(work.own_limits, j) - single(query.norm)
    return mask_at_most(lower, maximum(own, single(limit)))


@inline
def _list_candidates(work: Work, query: _Query, limit: float, most: int) -> int:
    """List the members that may be within `limit`. It may stop once there are more than `most`."""
    count = 0
    for j in range(0, query.n_members, STRIDE):
        mask = _within(work, query, j, limit) | _within(work, query, j + LANES, limit) << LANES
        mask |= _within(work, query, j + 2 * LANES, limit) << 2 * LANES
        mask |= _within(work, query, j + 3 * LANES, limit) << 3 * LANES
        while mask:
            work.candidates[np.uint64(count)] = j + lowest_bit(mask)
            count, mask = count + 1, mask & (mask - 1)
        if count > most:
            break
    return count


@inline
def _kth_upper_bound(work: Work, query: _Query, k: int) -> float:
    """A limit that at least k members are within: the k-th of the least bounds of some groups."""
    minima = work.minima
    for group in range(0, len(minima), LANES):
        lowest = single(np.inf)
        for j in range(group, query.n_members, len(minima)):
            base = fma(load(work.steps, j), single(query.slack), load(work.high_norms, j))
            upper = fma(load(work.products, query.at + j), single(query.factor), base)
            lowest = minimum(upper, lowest)
        store(minima, group, lowest)
    result, zero, one = single(np.inf), single(0.0), single(1.0)
    for group in range(0, len(minima), LANES):
        some, rank = load(minima, group), zero
        for i in range(len(minima)):
            rank = rank + where_less(some, splat(minima[np.uint64(i)]), zero, one)
        result = minimum(where_less(rank, single(k), single(np.inf), some), result)
    return np.float64(least(result))


@inline
def _select(work: Work, query: _Query, limit: float, k: int) -> int:
    """List the members that are worth measuring, and return how many."""
    most, count = k + k // 4 if k else query.n_members + STRIDE, query.n_members
    if limit < np.inf or count <= most:
        count = _list_candidates(work, query, limit, most)
    if count > most:  # the query's list is empty, or its limit is loose
        limit = min(limit, _kth_upper_bound(work, query, k) + 2 * _ROUNDING * query.norm)
        count = _list_candidates(work, query, limit, query.n_members)
    return count


@inline
def _measure(
    found: Any, queries: Side, query: int, values: np.ndarray, count: int, scale: float, work: Work
) -> None:
    """Give `found` the exact distances from a query to its `count` candidates among `values`."""
    row, own_id = queries.rows[query], queries.ids[query]
    for j in range(count):
        place = np.uint64(work.candidates[np.uint64(j)])
        identity, (low, high) = work.entries[place, 0], _window(found, query)
        if found.limits[query] < 0 or identity >= high:
            break
        other = work.entries[place, 2]
        is_mutual = other >= 0 and other != query
        # A pair that is in either list has been offered to both.
        if identity < low or _is_known(found, query, identity):
            continue
        if is_mutual and _is_known(found, other, own_id):
            continue
        square = _square(queries.values, row, values, work.entries[place, 1])
        if square <= found.limits[query]:
            _take(found, query, identity, square)
        if is_mutual and square <= found.limits[np.uint64(other)]:
            _take(found, other, own_id, square)
            limit = found.limits[np.uint64(other)] * scale
            work.own_limits[place] = min(work.own_limits[place], limit)


@inline
def _fetch_list(found: Any, row: int) -> None:
    """Lists lie in the order of the rows, so each would otherwise be a wait for memory."""
    length = found.ids.shape[1]
    for place in range(0, min(length, 32), 8):
        prefetch(found.ids, row * length + place)
        prefetch(found.squares, row * length + place)


@kernel
def compare(
    found: Any,
    queries: Side,
    members: Side,
    mutual: Mutual,
    k: int,
    most_error: float,
    work: Work,
) -> None:
    """Give `found` the close pairs of each cell. `k` is 0 unless it keeps the k nearest.

    A code's rounding error is taken to be at most `most_error` steps in any one direction. With
    infinity, no pair is missed.
    """
    found, queries, members, mutual, work = borrowed((found, queries, members, mutual, work))
    facts, active, listed = work.codes.facts, work.active, members.listed
    for cell in range(len(members.starts) - 1):
        size = members.starts[cell + 1] - members.starts[cell]
        n_tiles = (size + len(work.steps) - 1) // len(work.steps)
        for tile in range(n_tiles):
            start = members.starts[cell] + size * tile // n_tiles
            count = members.starts[cell] + size * (tile + 1) // n_tiles - start
            lowest_id, highest_id = (
                members.ids[listed[start]],
                members.ids[listed[start + count - 1]],
            )
            n_active = as_int(0)
            for place in range(queries.starts[cell], queries.starts[cell + 1]):
                query = active[n_active] = queries.listed[place]
                low, high = _window(found, query)
                n_active += found.limits[query] >= 0 and lowest_id < high and low <= highest_id
            if not n_active:
                continue
            scale = _centre_on(members, start, count, work)
            longest, worst = _encode_tile(members, start, count, work)
            for j in range(count):
                member, other = listed[start + j], as_int(-1)
                if len(mutual.lists):
                    other = mutual.lists[member]
                    _fetch_list(found, other)
                work.entries[j, 0], work.entries[j, 1] = members.ids[member], members.rows[member]
                work.entries[j, 2] = other
                work.own_limits[j] = found.limits[other] * scale if mutual.both_ways else -np.inf
            for first in range(0, n_active, BATCH):
                span = first, n_active
                n_batch = _encode_batch(queries, active, *span, ROW_LIMIT, as_int(OFFSET), work)
                reach, high = count, as_int(0)  # the members past `reach` are in no window
                for i in range(n_batch):
                    high = max(high, _window(found, active[first + i])[1])
                    _fetch_list(found, active[first + i])
                    prefetch(queries.ids, active[first + i])
                while reach > PANELS and work.entries[reach - PANELS, 0] >= high:
                    reach = (reach - 1) // PANELS * PANELS
                padded = (reach + PANELS - 1) // PANELS * PANELS
                steps = work.steps[:padded]
                panels = Panels(work.words, work.offsets, steps, work.low_norms, longest, worst)
                multiply(work.codes.words, as_int(0), panels, work.products)

                for i in range(n_batch):
                    query, n_candidates = active[first + i], reach
                    step, length = np.float64(facts[i, 0]), np.float64(facts[i, 1])
                    if step > 0:
                        error, norm = min(facts[i, 2], step * most_error), length * length
                        norm *= 1 - _ROUNDING
                        slack = 2 * (error * longest + length * min(worst, most_error))
                        bounds = _Query(i * padded, reach, -2 * step, norm, slack)
                        n_candidates = _select(work, bounds, found.limits[query] * scale - norm, k)
                    else:  # too far out for float32
                        for j in range(reach):
                            work.candidates[j] = j
                    _measure(found, queries, query, members.values, n_candidates, scale, work)


@kernel
def offer(found: Any, queries: np.ndarray, squares: np.ndarray, ids: np.ndarray) -> None:
    """Give `found` squared distances that are known: from `queries[i]` to the members `ids[i]`.

    If `ids` has one row, it serves every query. An id of -1 is passed over.
    """
    found = borrowed(found)
    for i in range(len(queries)):
        query, line = queries[i], min(i, len(ids) - 1)
        for j in range(squares.shape[1]):
            if squares[i, j] <= found.limits[query]:
                identity, (low, high) = ids[line, j], _window(found, query)
                if low <= identity < high and not _is_known(found, query, identity):
                    _take(found, query, identity, squares[i, j])
