"""Steps on four SIMD vectors at once, of which Hadamard transforms and transposes are made."""

from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from dask_sketch.kernels.jit import routine
from dask_sketch.kernels.simd import LANES, REGISTER, Lanes, emit_address, emit_constant


@intrinsic
def butterfly(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The Hadamard transform of width four, across float vectors."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        (w, x), (y, z) = ((builder.fadd(*two), builder.fsub(*two)) for two in (args[:2], args[2:]))
        four = builder.fadd(w, y), builder.fadd(x, z), builder.fsub(w, y), builder.fsub(x, z)
        return context.make_tuple(builder, signature.return_type, four)

    return types.UniTuple(a, 4)(a, a, a, a), build


def _transposer(run: int) -> Any:
    """Transposes each 4 × 4 matrix of runs of `run` lanes that four vectors make side by side.

    With runs of one or four, each step is one instruction on every x86 with vectors.
    """

    def swap(builder: IRBuilder, a: Any, b: Any, size: int, half: int) -> Any:
        """Take `size` lanes from `a` and `b` in turn, out of one half of each 4 × `run`."""
        order = [
            start + half * 2 * run + offset + other + lane
            for start in range(0, LANES, 4 * run)
            for offset in range(0, 2 * run, size)
            for other in (0, LANES)
            for lane in range(size)
        ]
        return builder.shuffle_vector(a, b, emit_constant(ir.IntType(32), order))

    @intrinsic
    def typed(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
        def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
            pairs = [
                [swap(builder, args[i], args[i + 1], run, half) for i in (0, 2)] for half in (0, 1)
            ]
            four = [swap(builder, x, y, 2 * run, half) for x, y in pairs for half in (0, 1)]
            return context.make_tuple(builder, signature.return_type, four)

        return types.UniTuple(a, 4)(a, a, a, a), build

    return typed


_within, _across = _transposer(1), _transposer(4)


def _four_loader(count: int) -> Any:
    @intrinsic
    def typed(_: Any, array: Any, index: Any, gap: Any) -> Any:
        def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
            places = _four_addresses(context, builder, array, args, count)
            four = [builder.load(place, align=1) for place in places]
            return context.make_tuple(builder, signature.return_type, four)

        return types.UniTuple(Lanes(array.dtype, count), 4)(array, types.intp, types.intp), build

    return typed


def _four_addresses(
    context: BaseContext, builder: IRBuilder, kind: Any, args: Any, count: int
) -> list[Any]:
    array, index, gap = args[:3]
    indices = (builder.add(index, builder.mul(gap, gap.type(i))) for i in range(4))
    return [emit_address(context, builder, kind, array, at, count) for at in indices]


load_four = _four_loader(LANES)  # four vectors, `gap` apart
load_four_registers = _four_loader(REGISTER)


@intrinsic
def store_four(_: Any, array: Any, index: Any, gap: Any, vectors: Any) -> Any:
    """Store four vectors, `gap` apart."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> None:
        places = _four_addresses(context, builder, array, args, vectors.dtype.count)
        for i, place in enumerate(places):
            builder.store(builder.extract_value(args[3], i), place, align=1)

    return types.void(array, types.intp, types.intp, vectors), build


@routine
def transpose_tile(source: Any, i: int, gap: int, out: Any, to: int, out_gap: int) -> None:
    """Transpose 16 vectors, `gap` apart from `source[i]`, to `out_gap` apart from `out[to]`."""
    a, b = _within(*load_four(source, i, gap)), _within(*load_four(source, i + 4 * gap, gap))
    c = _within(*load_four(source, i + 8 * gap, gap))
    d = _within(*load_four(source, i + 12 * gap, gap))
    store_four(out, to, 4 * out_gap, _across(a[0], b[0], c[0], d[0]))
    store_four(out, to + out_gap, 4 * out_gap, _across(a[1], b[1], c[1], d[1]))
    store_four(out, to + 2 * out_gap, 4 * out_gap, _across(a[2], b[2], c[2], d[2]))
    store_four(out, to + 3 * out_gap, 4 * out_gap, _across(a[3], b[3], c[3], d[3]))
