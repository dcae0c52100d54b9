"""Comparisons of SIMD vectors, for searches."""

from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from dask_sketch.kernels.jit import inline
from dask_sketch.kernels.simd import LANES


@intrinsic
def where_less(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `a < b`, and `no` in the others."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return yes(a, a, yes, yes), build


@inline
def minimum(a: Any, b: Any) -> Any:
    """The lesser in each lane; `b` where either is NaN."""
    return where_less(a, b, a, b)


@inline
def maximum(a: Any, b: Any) -> Any:
    """The greater in each lane; `b` where either is NaN."""
    return where_less(b, a, a, b)


@intrinsic
def least(_: Any, a: Any) -> Any:
    """The least of the lanes, none of which may be NaN."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        vector, index = args[0], ir.IntType(32)
        for bit in (8, 4, 2, 1):
            order = ir.Constant(ir.VectorType(index, LANES), [i ^ bit for i in range(LANES)])
            other = builder.shuffle_vector(vector, vector, order)
            vector = builder.select(builder.fcmp_ordered("<", vector, other), vector, other)
        return builder.extract_element(vector, index(0))

    return a.dtype(a), build


@intrinsic
def mask_at_most(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether `a <= b` in lane i."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, a), build


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The place of the lowest set bit of `mask`, which is not zero."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), build


@intrinsic
def quotient(_: Any, a: Any, b: Any) -> Any:
    """`a / b` in each lane."""
    return a(a, a), lambda context, builder, signature, args: builder.fdiv(*args)
