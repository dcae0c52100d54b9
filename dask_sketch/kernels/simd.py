"""SIMD vectors of 16 numbers for numba kernels.

LLVM maps each onto the host's widest registers, so loops written with them are vectorised by
construction and not at an optimiser's discretion. `+`, `-` and `*` work between equal types.
Loads and stores index the flat memory of a contiguous array or a pointer, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dask_sketch.kernels.jit import has_feature

LANES = 16
MAGIC = 1.5 * 2.0**52  # adding it leaves the rounded integer in the low bits of the mantissa
# Least-squares polynomials in r², on Chebyshev nodes of r in [-1/2, 1/2]. The sine's is times r.
_SINE = -12.2688599, 41.2037436, -76.5796879, 81.5961388, -41.3414194, 6.28318279
_COSINE = 6.52865816, -25.9675992, 60.167631, -85.4501395, 64.9391175, -19.7392045, 1.0
_I32 = ir.IntType(32)
# The float32 in a register, or in two of Arm's. A loop that holds many vectors steps by this.
REGISTER = LANES if has_feature("avx512f") else LANES // 2


class Lanes(types.Type):
    """The numba type of `count` values of `dtype`."""

    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def emit_constant(element: Any, values: Any) -> Any:
    """The LLVM vector of `values`."""
    members = [element(value) for value in values]
    return ir.Constant(ir.VectorType(element, len(members)), members)


def _filled(like: Any, value: Any) -> Any:
    return emit_constant(like.type.element, [value] * like.type.count)


def _shuffle(builder: IRBuilder, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, emit_constant(_I32, order))


def _broadcast(builder: IRBuilder, value: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, count), None)
    return _shuffle(builder, builder.insert_element(empty, value, _I32(0)), [0] * count)


def _call(builder: IRBuilder, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function = builder.module.globals.get(full_name) or ir.Function(
        builder.module, ir.FunctionType(kind, [kind] * len(vectors)), full_name
    )
    return builder.call(function, vectors)


def emit_address(
    context: BaseContext, builder: IRBuilder, kind: Any, array: Any, index: Any, count: int
) -> Any:
    """An LLVM pointer to `count` values of an array or a pointer, from `index`."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Lanes(kind.dtype, count))
    return builder.bitcast(builder.gep(array, [index]), vector.as_pointer())


def _loader(count: int) -> Any:
    @intrinsic
    def typed(_: Any, array: Any, index: Any) -> Any:
        def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
            return builder.load(
                emit_address(context, builder, array, args[0], args[1], count), align=1
            )

        return Lanes(array.dtype, count)(array, types.intp), build

    return typed


load = _loader(LANES)  # `array.flat[index : index + 16]`
load_register = _loader(REGISTER)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index : index + 16] = value`."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> None:
        address = emit_address(context, builder, array, args[0], args[1], value.count)
        builder.store(args[2], address, align=1)

    return types.void(array, types.intp, Lanes(array.dtype, value.count)), build


def emit_prefetch(builder: IRBuilder, address: Any) -> None:
    """Emit the instruction that starts bringing `address` into the second-level cache."""
    pointer = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, _I32, _I32, _I32])
    function = builder.module.globals.get("llvm.prefetch.p0") or ir.Function(
        builder.module, kind, "llvm.prefetch.p0"
    )
    builder.call(function, [builder.bitcast(address, pointer), _I32(0), _I32(2), _I32(1)])


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start bringing `array.flat[index]` into the cache. Any index is safe."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> None:
        emit_prefetch(builder, emit_address(context, builder, array, args[0], args[1], LANES))

    return types.void(array, types.intp), build


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        return _broadcast(builder, args[0])

    return Lanes(types.unliteral(value))(value), build


@intrinsic
def splat_register(_: Any, value: Any) -> Any:
    """`value` in every lane of a register."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        return _broadcast(builder, args[0], REGISTER)

    return Lanes(types.unliteral(value), REGISTER)(value), build


@intrinsic
def single(_: Any, value: Any) -> Any:
    """`value` as float32 in every lane."""
    return Lanes(types.float32)(types.float32), lambda c, builder, s, a: _broadcast(builder, a[0])


def _unary(emit: Callable[..., Any], dtype: Any = None) -> Any:
    @intrinsic
    def typed(_: Any, a: Any) -> Any:
        result = Lanes(dtype or a.dtype, a.count)

        def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
            return emit(builder, args[0], context.get_value_type(result))

        return result(a), build

    return typed


def _binary(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def typed(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, args: emit(builder, *args)

    return typed


def _arithmetic(symbol: Any, name: str) -> None:
    @type_callable(symbol)
    def typed(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and a == b else None

    @lower_builtin(symbol, Lanes, Lanes)
    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        whole = isinstance(args[0].type.element, ir.IntType)
        return getattr(builder, name if whole else "f" + name)(*args)


_arithmetic(operator.add, "add")
_arithmetic(operator.sub, "sub")
_arithmetic(operator.mul, "mul")


def _butterflies(builder: IRBuilder, vector: Any, _: Any) -> Any:
    for bit in (1, 2, 4, 8):
        if bit == REGISTER:  # the halves are registers of their own, and need no multiplier
            a, b = (_shuffle(builder, vector, range(i, i + bit)) for i in (0, bit))
            whole = emit_constant(_I32, range(LANES))
            return builder.shuffle_vector(builder.fadd(a, b), builder.fsub(a, b), whole)
        partner = _shuffle(builder, vector, [lane ^ bit for lane in range(LANES)])
        signs = [-1.0 if lane & bit else 1.0 for lane in range(LANES)]
        vector = _call(
            builder, "fmuladd", vector, emit_constant(vector.type.element, signs), partner
        )
    return vector


def _pair_products(builder: IRBuilder, a: Any, b: Any) -> Any:
    short, long = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
    products = builder.mul(*(builder.sext(builder.bitcast(v, short), long) for v in (a, b)))
    return builder.add(*(_shuffle(builder, products, range(i, 2 * LANES, 2)) for i in (0, 1)))


pair_products = _binary(_pair_products)  # each int32 lane as two int16: their dot product
hadamard16 = _unary(_butterflies)  # the unnormalised Walsh-Hadamard transform across the lanes
rint = _unary(lambda builder, a, _: _call(builder, "rint", a))
absolute = _unary(lambda builder, a, _: _call(builder, "fabs", a))
copysign = _binary(lambda builder, a, b: _call(builder, "copysign", a, b))
to_float32 = _unary(lambda builder, a, to: builder.fptrunc(a, to), types.float32)
to_float64 = _unary(lambda builder, a, to: builder.fpext(a, to), types.float64)
bits_of = _unary(lambda builder, a, to: builder.bitcast(a, to), types.int64)
# float32 below 2^31, cut toward zero. Every instruction set converts to int32 in bulk.
to_int32 = _unary(lambda builder, a, to: builder.fptosi(a, to), types.int32)
negative = _unary(lambda builder, a, _: builder.fneg(a))
widen = _unary(lambda builder, a, to: builder.sext(a, to), types.int64)
upper_half = _unary(lambda builder, a, _: builder.ashr(a, _filled(a, 16)))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the processor can."""
    return a(a, a, a), lambda context, builder, signature, args: _call(builder, "fmuladd", *args)


def _select_first(builder: IRBuilder, a: Any, count: Any, b: Any) -> Any:
    limit = _broadcast(builder, builder.trunc(count, _I32))
    return builder.select(builder.icmp_signed("<", emit_constant(_I32, range(LANES)), limit), a, b)


@intrinsic
def first_of(_: Any, a: Any, count: Any) -> Any:
    """The first `count` lanes of `a`, and then zeros."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        return _select_first(builder, args[0], args[1], ir.Constant(args[0].type, None))

    return a(a, types.int64), build


@intrinsic
def first_from(_: Any, a: Any, count: Any, b: Any) -> Any:
    """The first `count` lanes of `a`, and then those of `b`."""
    return a(a, types.int64, a), lambda context, builder, _, args: _select_first(builder, *args)


@intrinsic
def first(_: Any, a: Any) -> Any:
    """The first lane. The compiler then drops the work of the others."""
    return a.dtype(a), lambda context, builder, _, args: builder.extract_element(args[0], _I32(0))


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes of a float vector."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        vector = args[0]
        for bit in (8, 4, 2, 1):
            partner = _shuffle(builder, vector, [lane ^ bit for lane in range(LANES)])
            vector = builder.fadd(vector, partner)
        return builder.extract_element(vector, _I32(0))

    return a.dtype(a), build


@intrinsic
def round_product(_: Any, a: Any, b: Any) -> Any:
    """`a * b` of float64 lanes, rounded to int64. The product must be below 2^51."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        whole, magic = context.get_value_type(signature.return_type), _filled(args[0], MAGIC)
        shifted = _call(builder, "fmuladd", *args, magic)
        return builder.sub(builder.bitcast(shifted, whole), builder.bitcast(magic, whole))

    return Lanes(types.int64, a.count)(a, a), build


def _polynomial(builder: IRBuilder, r: Any, coefficients: tuple[float, ...]) -> Any:
    square = builder.fmul(r, r)
    result, *rest = (_filled(r, float(np.float32(c))) for c in coefficients)
    for coefficient in rest:
        result = _call(builder, "fmuladd", square, result, coefficient)
    return result


# Of 2π × float32 turns in [-1/2, 1/2], within 1e-6.
sine = _unary(lambda builder, r, _: builder.fmul(_polynomial(builder, r, _SINE), r))
cosine = _unary(lambda builder, r, _: _polynomial(builder, r, _COSINE))


@intrinsic
def sincos(_: Any, turns: Any) -> Any:
    """`sine` and `cosine` of any `turns`."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        r = builder.fsub(args[0], _call(builder, "rint", args[0]))
        sinusoids = (
            builder.fmul(_polynomial(builder, r, _SINE), r),
            _polynomial(builder, r, _COSINE),
        )
        return context.make_tuple(builder, signature.return_type, sinusoids)

    return types.UniTuple(turns, 2)(turns), build


def aligned(count: int, dtype: Any = np.float32) -> np.ndarray:
    """`count` zeros that start on a cache line, so that no vector straddles two."""
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)


def padded(values: np.ndarray, length: int, dtype: Any = np.float32) -> np.ndarray:
    """An aligned, flat copy of `values`, extended to `length` with zeros."""
    result = aligned(length, dtype)
    result[: values.size] = values.ravel()
    return result


def round_up(count: int, step: int = LANES) -> int:
    """The least multiple of `step` that holds `count`."""
    return -(-count // step) * step
