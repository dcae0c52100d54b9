"""What programs are written against. Lines may be added to public_api.txt, and never removed."""

import inspect
from pathlib import Path

import click
import numpy as np

import dask_sketch as dsk
from dask_sketch.cli import main

PINNED = Path(__file__).with_name("public_api.txt")


def signature(name, function):
    found = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in found.parameters.values()
        if parameter.name != "self"
    ]
    return name + str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(name, kind):
    """The public methods, properties and fields that our own classes give `kind`."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("dask_sketch")]
    names = {key for base in ours for key in (*vars(base), *inspect.get_annotations(base))}
    for key in sorted(key for key in names if not key.startswith(("_", "set_"))):
        member = getattr(kind, key, None)
        full = f"{name}.{key}"
        yield signature(full, member) if inspect.isfunction(member) else full


def flags(name, command):
    yield from (f"{name} {flag}" for param in command.params for flag in param.opts)
    if isinstance(command, click.Group):
        context = click.Context(command)
        for key in command.list_commands(context):
            yield from flags(f"{name} {key}", command.get_command(context, key))


def surface():
    for name in dsk.__all__:
        item = getattr(dsk, name)
        if inspect.ismodule(item):
            yield from (signature(f"{name}.{key}", getattr(item, key)) for key in item.__all__)
        elif inspect.isclass(item) and issubclass(item, BaseException):
            yield name
        else:
            yield name if item in (dsk.Sketch, dsk.Scan) else signature(name, item)
            yield from members(name, item) if inspect.isclass(item) else ()
    rows = np.eye(4)
    plain = dsk.sketch(rows, 2)
    private = dsk.sketch(rows, 2, privacy=dsk.Privacy(1.0, bounds=(0, 1)))
    yield from members("Sketch.privacy", type(private.privacy))
    yield from members("plan()", type(dsk.plan(1000, 2, 2, 1.0)))
    internal = (".space", ".layout", ".operator")
    features = members("Sketch.features", type(plain.features))
    yield from (line for line in features if not line.endswith(internal))
    yield from flags("dask-sketch", main)


def test_the_public_surface_is_the_pinned_one():
    assert list(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":  # after adding to the interface; tests/released guards what was there
    PINNED.write_text("\n".join(surface()) + "\n", encoding="utf-8")
