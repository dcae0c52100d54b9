"""Registering the xarray accessor without making every user import xarray."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_ACCESSOR = "dask_sketch.accessor"


class _AfterXarray(MetaPathFinder):
    """Finds xarray as usual. When that has loaded, it imports the accessor and removes itself."""

    searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "xarray" or self.searching:
            return None
        self.searching = True
        try:
            spec = find_spec(name)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return spec
        loader: Any = spec.loader
        execute = loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == "xarray":
                loader.exec_module = execute
                # A new list, since another thread may be partway through the old one.
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
                import_module(_ACCESSOR)

        loader.exec_module = execute_and_register
        return spec


def register_accessor() -> None:
    """Register `.sketch` now if xarray is loaded, and otherwise as soon as it is."""
    if "xarray" in sys.modules:
        import_module(_ACCESSOR)
    else:
        sys.meta_path.insert(0, _AfterXarray())
