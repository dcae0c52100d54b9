"""Random linear maps of rows, in float32 or float64.

Each output adds a row's terms in column order, whatever the row's neighbours. BLAS does not, and
a fitted map must give a row the same bits in any batch.
"""

import numpy as np

from dask_sketch.kernels.draws import GOLDEN, mix
from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.project import hadamard
from dask_sketch.kernels.simd import LANES, fma, load, splat, store

STRIP = 2 * LANES  # outputs that `multiply` works on at a time
ROWS = 4  # and rows
TABLE_SIZE = 2**16
_HELD_SLOTS = 2048


@inline
def word(key: np.uint64, index: int) -> np.uint64:
    """The `index`-th 64 random bits of the stream `key`."""
    return mix(key + (np.uint64(index) + np.uint64(1)) * GOLDEN)


@kernel
def words(key: np.uint64, indices: np.ndarray) -> np.ndarray:
    """`word` at each of `indices`."""
    out = np.empty(len(indices), np.uint64)
    for i in range(len(indices)):
        out[i] = word(key, indices[i])
    return out


@kernel
def look_up(keys: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[i]` with draws from `table`, four for each word of the stream `keys[i]`."""
    for i in range(len(keys)):
        row = out[i]
        for j in range(len(row) // 4):
            bits = word(keys[i], j)
            for part in range(4):
                row[4 * j + part] = table[(bits >> np.uint64(16 * part)) & np.uint64(0xFFFF)]


@kernel
def multiply(rows: np.ndarray, panel: np.ndarray, strip: np.ndarray, out: np.ndarray) -> None:
    """`out += rows @ panel`, for whole multiples of `ROWS` rows and `STRIP` outputs.

    `strip` is scratch, for `STRIP` columns of the panel.
    """
    depth, width = panel.shape
    for first in range(0, width, STRIP):
        for i in range(depth):
            store(strip, i * STRIP, load(panel, i * width + first))
            store(strip, i * STRIP + LANES, load(panel, i * width + first + LANES))
        for row in range(0, len(rows), ROWS):
            a = row * width + first
            b, c, d = a + width, a + 2 * width, a + 3 * width
            a0, b0, c0, d0 = load(out, a), load(out, b), load(out, c), load(out, d)
            a1, b1 = load(out, a + LANES), load(out, b + LANES)
            c1, d1 = load(out, c + LANES), load(out, d + LANES)
            for i in range(depth):
                low, high = load(strip, i * STRIP), load(strip, i * STRIP + LANES)
                x = splat(rows[row, i])
                a0, a1 = fma(x, low, a0), fma(x, high, a1)
                x = splat(rows[row + 1, i])
                b0, b1 = fma(x, low, b0), fma(x, high, b1)
                x = splat(rows[row + 2, i])
                c0, c1 = fma(x, low, c0), fma(x, high, c1)
                x = splat(rows[row + 3, i])
                d0, d1 = fma(x, low, d0), fma(x, high, d1)
            for at, low, high in ((a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1)):
                store(out, at, low)
                store(out, at + LANES, high)


@kernel
def multiply_sparse(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, panel: np.ndarray, out: np.ndarray
) -> None:
    """`out += A @ panel`, for A in compressed columns."""
    width = panel.shape[1]
    for column in range(len(starts) - 1):
        for entry in range(starts[column], starts[column + 1]):
            x, to = splat(values[entry]), rows[entry] * width
            for j in range(0, width, LANES):
                store(out, to + j, fma(x, load(panel, column * width + j), load(out, to + j)))


@inline
def _place(bits: np.uint64, size: np.uint64) -> tuple[np.uint64, float]:
    """A slot below `size`, and a sign."""
    slot = ((bits >> np.uint64(32)) * size) >> np.uint64(32)
    return slot, 1.0 - 2.0 * np.int64(bits & np.uint64(1))  # type: ignore[return-value]


@kernel
def scatter(seed: np.uint64, rows: np.ndarray, edges: np.ndarray, out: np.ndarray) -> None:
    """Add each value, with a hashed sign, to one hashed output between each two `edges`."""
    blocks = len(edges) - 1
    step = max(1, _HELD_SLOTS // blocks)
    places, signs = np.empty((step, blocks), np.uint32), np.empty((step, blocks), out.dtype)
    for first in range(0, rows.shape[1], step):
        count = min(step, rows.shape[1] - first)
        for i in range(count):
            key = word(seed, first + i)
            for block in range(blocks):
                slot, signs[i, block] = _place(word(key, block), edges[block + 1] - edges[block])
                places[i, block] = edges[block] + slot
        for row in range(len(rows)):
            for i in range(count):
                value = rows[row, np.uint64(first + i)]
                if blocks == 1:  # a test for zero would cost more than it saves
                    out[row, places[i, 0]] += signs[i, 0] * value
                elif value != 0:
                    for block in range(blocks):
                        out[row, places[i, block]] += signs[i, block] * value


@kernel
def scatter_sparse(
    seed: np.uint64,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    out: np.ndarray,
) -> None:
    """`scatter`, for compressed rows."""
    places, terms = np.empty(len(edges) - 1, np.uint32), np.empty(len(edges) - 1, out.dtype)
    for row in range(len(out)):
        for entry in range(starts[row], starts[row + 1]):
            key, value = word(seed, columns[entry]), values[entry]
            # Hashing all the blocks first lets the compiler do it in vectors.
            for block in range(len(places)):
                slot, sign = _place(word(key, block), edges[block + 1] - edges[block])
                places[block], terms[block] = edges[block] + slot, sign * value
            for block in range(len(places)):
                out[row, places[block]] += terms[block]


@kernel
def slots(seed: np.uint64, columns: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where `scatter` with one block of `size` outputs sends each column, and with which sign."""
    places, signs = np.empty(len(columns), np.int64), np.empty(len(columns), np.int8)
    for i in range(len(columns)):
        places[i], signs[i] = _place(word(word(seed, columns[i]), 0), np.uint64(size))
    return places, signs


@kernel
def rotate_and_pick(
    rows: np.ndarray, signs: np.ndarray, picks: np.ndarray, buffer: np.ndarray, out: np.ndarray
) -> None:
    """Entries `picks` of the transforms H D₂ H D₁ of each zero-padded row, side by side.

    `signs` holds the diagonals, (2, transforms, width). `buffer` has room for the transforms.
    """
    _, count, width = signs.shape
    length = rows.shape[1]
    whole = length - length % LANES
    for row in range(len(rows)):
        for block in range(count):
            base = block * width
            for i in range(0, whole, LANES):
                store(buffer, base + i, load(rows, row * length + i) * load(signs, base + i))
            for i in range(whole, length):
                buffer[base + i] = rows[row, i] * signs[0, block, i]
            buffer[base + length : base + width] = 0
        hadamard(buffer, width)
        for i in range(0, buffer.size, LANES):
            store(buffer, i, load(buffer, i) * load(signs, buffer.size + i))
        hadamard(buffer, width)
        for j in range(len(picks)):
            out[row, j] = buffer[picks[j]]
