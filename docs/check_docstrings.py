"""Validate every public docstring with numpydoc. `make lint` runs this."""

import inspect
import sys
from collections.abc import Iterator

from numpydoc.validate import validate

import dask_sketch as dsk

# A summary shares a line with its quotes and may be a noun phrase. See Also and a second
# paragraph are optional.
WAIVED = {"GL01", "SS05", "SA01", "ES01"}
# The example of a class shows its methods, and the summary of a property says what it returns.
WAIVED_IN_A_CLASS = {"method": {"EX01"}, "property": {"EX01", "RT01"}}


def members(name: str, kind: type) -> Iterator[tuple[str, set[str]]]:
    """The public methods and properties that this package gives `kind`."""
    for key, member in inspect.getmembers_static(kind):
        owner = next(base for base in kind.__mro__ if key in vars(base))
        if key.startswith(("_", "set_")) or not owner.__module__.startswith("dask_sketch"):
            continue
        if isinstance(member, property):
            yield f"{name}.{key}", WAIVED_IN_A_CLASS["property"]
        elif inspect.isfunction(getattr(kind, key)):
            yield f"{name}.{key}", WAIVED_IN_A_CLASS["method"]


def public() -> Iterator[tuple[str, set[str]]]:
    """Each public name, with the further checks that it is spared."""
    for key in dsk.__all__:
        name, item = f"dask_sketch.{key}", getattr(dsk, key)
        if inspect.ismodule(item):
            yield from ((f"{item.__name__}.{inner}", set()) for inner in item.__all__)
            continue
        yield (
            name,
            {"PR01"} if item in (dsk.Sketch, dsk.Scan) else set(),
        )  # users never make one
        if inspect.isclass(item):
            yield from members(name, item)


def main() -> int:
    faults = [
        f"{name}: {code} {message}"
        for name, spared in public()
        for code, message in validate(name)["errors"]
        if code not in WAIVED | spared
    ]
    print("\n".join(faults) or "Every public docstring is valid.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
