"""The one way that loops are compiled."""

import gc
import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from llvmlite.ir import IRBuilder
from numba import types
from numba.core import event
from numba.core.base import BaseContext
from numba.extending import intrinsic, overload

# For whole numbers in kernels. numba compiles a callee again for each literal that it is given.
as_int: Callable[[Any], int] = np.int64  # type: ignore[assignment]


# Nothing here needs a C wrapper or has array expressions to rewrite, and both take time to compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}


class _PauseCollector(event.Listener):
    """Holds off Python's cycle collector while one of our kernels compiles.

    Compiling makes so many objects that it would scan the whole heap several times, which takes a
    sixth of the time. numba compiles one function at a time.
    """

    paused_for: Any = None

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        module = getattr(getattr(dispatcher, "py_func", None), "__module__", None) or ""
        if gc.isenabled() and module.startswith(f"{__package__}."):
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:  # also after an error
        if ended.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _PauseCollector())


def processor() -> str:
    """The name of the processor that numba compiles for."""
    return numba.config.CPU_NAME or binding.get_host_cpu_name()  # type: ignore[attr-defined]


def has_feature(name: str) -> bool:
    """Whether numba compiles for an x86 processor with this feature, such as "avx2"."""
    config: Any = numba.config
    if config.CPU_FEATURES is not None or not config.ENABLE_AVX:
        return f"+{name}" in (config.CPU_FEATURES or "").split(",")
    return "x86" in binding.get_process_triple() and binding.get_host_cpu_features()[name]


@cache
def _digest(module: str) -> str:
    """A hash of a module of this package and of those that it imports from here."""
    path = Path(__file__).with_name(f"{module}.py")
    source = path.read_text("utf-8") if path.is_file() else ""
    imports = re.findall(rf"^from {__package__}(?:\.(\w+) import| import (.+))", source, re.M)
    names = sorted({name for pair in imports for name in re.findall(r"\w+", " ".join(pair))})
    return hashlib.sha256("".join([source, *map(_digest, names)]).encode()).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use: serial, without the GIL, cached where that is possible.

    Arithmetic is strict IEEE, so a row gives the same bits wherever it sits in a chunk.
    """
    # numba's cache is keyed by name, and notices a change only in the kernel's own file.
    function.__qualname__ += f"_{_digest(function.__module__.rpartition('.')[2])}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # a read-only install and no writable cache folder
        return numba.njit(nogil=True, **_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, which spares it a wrapper for Python."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def by_class(routines: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """A routine that is whichever of `routines` the class of its first argument maps to.

    That argument is a named tuple. Only the chosen routine is compiled.
    """
    functions = {cls: function.py_func for cls, function in routines.items()}  # type: ignore[attr-defined]

    def chosen(*arguments: Any) -> Any:
        raise TypeError("Only a kernel can call this.")

    @overload(chosen, jit_options=_OPTIONS, strict=False)
    def choose(*arguments: Any) -> Any:
        return functions[arguments[0].instance_class]

    return chosen


@intrinsic
def pointers(_: Any, value: Any) -> Any:
    """An array as a pointer to its first value, or a tuple with its arrays so replaced.

    A pointer has no shape and no reference count, so it is far quicker to pass and to compile. Use
    it only on a kernel's own contiguous arguments, which its caller keeps alive.
    """

    def retyped(kind: Any) -> Any:
        if isinstance(kind, types.Array):
            return types.CPointer(kind.dtype)
        if isinstance(kind, types.BaseTuple):
            members = [retyped(member) for member in kind]
            return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
        return kind

    def convert(context: BaseContext, builder: IRBuilder, kind: Any, item: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, item).data
        if isinstance(kind, types.BaseTuple):
            parts = (builder.extract_value(item, index) for index in range(len(kind)))
            members = [convert(context, builder, *pair) for pair in zip(kind, parts, strict=True)]
            return context.make_tuple(builder, retyped(kind), members)
        return item

    def build(context: BaseContext, builder: IRBuilder, _: Any, args: Any) -> Any:
        return convert(context, builder, value, args[0])

    return retyped(value)(value), build


@intrinsic
def advanced(_: Any, pointer: Any, count: Any) -> Any:
    """A pointer to the value `count` places on."""
    return pointer(pointer, types.intp), lambda c, builder, s, args: builder.gep(args[0], args[1:])


@intrinsic
def borrowed(_: Any, value: Any) -> Any:
    """An array, or a tuple that holds arrays, without reference counting.

    numba counts each array at each call with an atomic operation, which costs more than a small
    batch of rows. Use it only on a kernel's own arguments, which its caller keeps alive.
    """

    def strip(context: BaseContext, builder: IRBuilder, kind: Any, item: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, item)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        if isinstance(kind, types.BaseTuple):
            for index, member in enumerate(kind):
                part = strip(context, builder, member, builder.extract_value(item, index))
                item = builder.insert_value(item, part, index)
        return item

    return value(value), lambda context, builder, _, args: strip(context, builder, value, args[0])


def read_only(array: np.ndarray) -> np.ndarray:
    """A contiguous, read-only view, so that a kernel is compiled for one kind of array."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def as_floats(rows: Any) -> np.ndarray:
    """Dense or sparse `rows` in one of the two forms that kernels are compiled for."""
    rows = rows.toarray() if hasattr(rows, "toarray") else rows
    dtype = np.float32 if np.can_cast(rows.dtype, np.float32) else np.float64
    return read_only(np.ascontiguousarray(rows, dtype))
