"""Reading rows where they lie: floats or integers, row by row or band by band.

The type of the values is a number that kernels look at as they run, so one compiled kernel serves
every type.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from dask_sketch.kernels.jit import as_floats
from dask_sketch.kernels.simd import LANES, Lanes, emit_prefetch

_DTYPES = tuple(map(np.dtype, ("f4", "f8", "u1", "i1", "u2", "i2", "i4")))


class Source(NamedTuple):
    """Where the values of an array are. Whoever makes one keeps the array alive."""

    address: int
    code: int  # of the type
    n_rows: int
    n_columns: int
    row_step: int  # in values
    column_step: int

    @classmethod
    def of(cls, rows: np.ndarray) -> "Source":
        """`rows` must be `readable`."""
        n_rows, n_columns = rows.shape
        steps = (n_columns, 1) if rows.flags.c_contiguous else (1, rows.strides[1] // rows.itemsize)
        return cls(rows.ctypes.data, _DTYPES.index(rows.dtype), n_rows, n_columns, *steps)


def is_readable(rows: Any, most_bands: int) -> bool:
    """Whether `rows` are contiguous, or are up to `most_bands` columns that each are."""
    if not (isinstance(rows, np.ndarray) and rows.dtype in _DTYPES and rows.flags.aligned):
        return False
    by_band = rows.strides[0] == rows.itemsize < rows.strides[1] and rows.shape[1] <= most_bands
    return rows.flags.c_contiguous or by_band


def readable(rows: Any, most_bands: int) -> np.ndarray:
    """Dense or sparse `rows`, copied only if kernels cannot read them as they are."""
    return rows if is_readable(rows, most_bands) else np.require(as_floats(rows), requirements="A")


def _by_type(builder: IRBuilder, source: Any, index: Any, emit: Callable[[Any], Any]) -> Any:
    """Emit a choice by the type of `source`. `emit` loads a vector from a pointer to `index`."""
    address, code = (builder.extract_value(source, field) for field in range(2))
    doubles = ir.VectorType(ir.DoubleType(), LANES)
    cases = [builder.append_basic_block() for _ in _DTYPES]
    end, switch, found = builder.append_basic_block(), builder.switch(code, cases[0]), []
    for number, (dtype, case) in enumerate(zip(_DTYPES, cases, strict=True)):
        if number:
            switch.add_case(number, case)
        builder.position_at_end(case)
        floats = {4: ir.FloatType(), 8: ir.DoubleType()}
        element = floats[dtype.itemsize] if dtype.kind == "f" else ir.IntType(8 * dtype.itemsize)
        vector = emit(builder.gep(builder.inttoptr(address, element.as_pointer()), [index]))
        if dtype != np.float64:
            convert = {"f": builder.fpext, "u": builder.uitofp, "i": builder.sitofp}[dtype.kind]
            vector = convert(vector, doubles)
        found.append((vector, case))
        builder.branch(end)
    builder.position_at_end(end)
    result = builder.phi(doubles)
    for vector, case in found:
        result.add_incoming(vector, case)
    return result


@intrinsic
def read(_: Any, source: Any, index: Any, ahead: Any) -> Any:
    """The 16 values from `index`, as float64. It starts fetching those `ahead` of them."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        def emit(pointer: Any) -> Any:
            emit_prefetch(builder, builder.gep(pointer, [args[2]]))
            vector = ir.VectorType(pointer.type.pointee, LANES)
            return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)

        return _by_type(builder, args[0], args[1], emit)

    return Lanes(types.float64)(source, types.intp, types.intp), build


@intrinsic
def gather(_: Any, source: Any, index: Any, ahead: Any) -> Any:
    """As `read`, for the value at `index` and those below it in the next 15 rows."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        step = builder.extract_value(args[0], Source._fields.index("row_step"))

        def emit(pointer: Any) -> Any:
            emit_prefetch(builder, builder.gep(pointer, [args[2]]))
            vector = ir.Constant(ir.VectorType(pointer.type.pointee, LANES), None)
            for lane in range(LANES):
                vector = builder.insert_element(vector, builder.load(pointer), ir.IntType(32)(lane))
                pointer = builder.gep(pointer, [step])
            return vector

        return _by_type(builder, args[0], args[1], emit)

    return Lanes(types.float64)(source, types.intp, types.intp), build
