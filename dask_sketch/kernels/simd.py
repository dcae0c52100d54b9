"""SIMD vectors of 16 numbers for numba kernels.

LLVM maps each onto the host's widest registers, so loops written with them are vectorised by
construction and not at an optimiser's discretion. `+`, `-` and `*` work between equal types.
Loads and stores index the flat memory of a contiguous array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from dask_sketch.kernels.jit import inline

LANES = 16
_I32 = ir.IntType(32)


class Lanes(types.Type):
    """The numba type of 16 values of `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _constant(element: Any, values: Any) -> Any:
    return ir.Constant(ir.VectorType(element, LANES), [element(value) for value in values])


def _shuffle(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, _constant(_I32, order))


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, value, _I32(0)), [0] * LANES)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    full_name = f"llvm.{name}.v{LANES}{kind.element.intrinsic_name}"
    function = builder.module.globals.get(full_name) or ir.Function(
        builder.module, ir.FunctionType(kind, [kind] * len(vectors)), full_name
    )
    return builder.call(function, vectors)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index : index + 16]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index : index + 16] = value`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)

    return types.void(array, types.intp, Lanes(array.dtype)), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start bringing `array.flat[index]` into the cache. Any index is safe."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _I32, _I32, _I32])
        function = builder.module.globals.get("llvm.prefetch.p0") or ir.Function(
            builder.module, kind, "llvm.prefetch.p0"
        )
        address = builder.bitcast(_address(context, builder, array, *args), pointer)
        builder.call(function, [address, _I32(0), _I32(2), _I32(1)])  # read, second level, data

    return types.void(array, types.intp), build


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, args[0])

    return Lanes(types.unliteral(value))(value), build


def _unary(emit: Callable[..., Any], dtype: Any = None) -> Any:
    @intrinsic
    def typed(_: Any, a: Any) -> Any:
        result = Lanes(dtype or a.dtype)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return emit(builder, args[0], context.get_value_type(result))

        return result(a), build

    return typed


def _binary(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def typed(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, args: emit(builder, *args)

    return typed


def _arithmetic(symbol: Any, name: str) -> None:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        whole = isinstance(a.type.element, ir.IntType)
        return getattr(builder, name if whole else "f" + name)(a, b)

    typed = _binary(emit)

    @overload(symbol, jit_options={"forceinline": True})
    def choose(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return typed(a, b)

        return apply if isinstance(a, Lanes) and a == b else None


_arithmetic(operator.add, "add")
_arithmetic(operator.sub, "sub")
_arithmetic(operator.mul, "mul")


def _butterflies(builder: Any, vector: Any, _: Any) -> Any:
    for bit in (1, 2, 4, 8):
        partner = _shuffle(builder, vector, [lane ^ bit for lane in range(LANES)])
        signs = [-1.0 if lane & bit else 1.0 for lane in range(LANES)]
        vector = _call(builder, "fmuladd", vector, _constant(vector.type.element, signs), partner)
    return vector


def _pair_products(builder: Any, a: Any, b: Any) -> Any:
    short, long = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
    products = builder.mul(*(builder.sext(builder.bitcast(v, short), long) for v in (a, b)))
    return builder.add(*(_shuffle(builder, products, range(i, 2 * LANES, 2)) for i in (0, 1)))


pair_products = _binary(_pair_products)  # each int32 lane as two int16: their dot product
hadamard16 = _unary(_butterflies)  # the unnormalised Walsh-Hadamard transform across the lanes
# The even lanes of two vectors laid end to end, and the odd ones.
evens = _binary(
    lambda builder, a, b: builder.shuffle_vector(a, b, _constant(_I32, range(0, 32, 2)))
)
odds = _binary(lambda builder, a, b: builder.shuffle_vector(a, b, _constant(_I32, range(1, 32, 2))))
rint = _unary(lambda builder, a, _: _call(builder, "rint", a))
absolute = _unary(lambda builder, a, _: _call(builder, "fabs", a))
copysign = _binary(lambda builder, a, b: _call(builder, "copysign", a, b))
to_float32 = _unary(lambda builder, a, to: builder.fptrunc(a, to), types.float32)
to_float64 = _unary(lambda builder, a, to: builder.fpext(a, to), types.float64)
bits_of = _unary(lambda builder, a, to: builder.bitcast(a, to), types.int64)
# float32 below 2^31, cut toward zero. Every instruction set converts to int32 in bulk.
to_int32 = _unary(lambda builder, a, to: builder.fptosi(a, to), types.int32)
widen = _unary(lambda builder, a, to: builder.sext(a, to), types.int64)
upper_half = _unary(lambda builder, a, _: builder.ashr(a, _constant(_I32, [16] * LANES)))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the processor can."""
    return a(a, a, a), lambda context, builder, signature, args: _call(builder, "fmuladd", *args)


@intrinsic
def first_of(_: Any, a: Any, count: Any) -> Any:
    """The first `count` lanes of `a`, and then zeros."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limit = _broadcast(builder, builder.trunc(args[1], _I32))
        kept = builder.icmp_signed("<", _constant(_I32, range(LANES)), limit)
        return builder.select(kept, args[0], ir.Constant(args[0].type, None))

    return a(a, types.int64), build


@intrinsic
def first(_: Any, a: Any) -> Any:
    """The first lane. The compiler then drops the work of the others."""
    return a.dtype(a), lambda context, builder, _, args: builder.extract_element(args[0], _I32(0))


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes of a float vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        for bit in (8, 4, 2, 1):
            partner = _shuffle(builder, vector, [lane ^ bit for lane in range(LANES)])
            vector = builder.fadd(vector, partner)
        return builder.extract_element(vector, _I32(0))

    return a.dtype(a), build


@inline
def single(value: float) -> Any:
    """`value` as float32 in every lane."""
    return splat(np.float32(value))


@inline
def round_product(a: Any, b: Any) -> Any:
    """`a * b` of float64 lanes, rounded to int64. The product must be below 2^51."""
    # Adding 1.5 × 2^52 leaves the rounded integer in the low bits of the mantissa.
    magic = splat(1.5 * 2.0**52)
    return bits_of(fma(a, b, magic)) - bits_of(magic)


@inline
def sincos(turns: Any) -> tuple[Any, Any]:
    """Sine and cosine of 2π × `turns` (float32), within 1e-6."""
    r = turns - rint(turns)
    q = r * r
    # Least-squares polynomials on Chebyshev nodes of [-1/2, 1/2].
    s = fma(q, single(-12.2688599), single(41.2037436))
    s = fma(q, s, single(-76.5796879))
    s = fma(q, s, single(81.5961388))
    s = fma(q, s, single(-41.3414194))
    s = fma(q, s, single(6.28318279))
    c = fma(q, single(6.52865816), single(-25.9675992))
    c = fma(q, c, single(60.167631))
    c = fma(q, c, single(-85.4501395))
    c = fma(q, c, single(64.9391175))
    c = fma(q, c, single(-19.7392045))
    return s * r, fma(q, c, single(1.0))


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
