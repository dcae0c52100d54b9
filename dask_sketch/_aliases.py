"""The modules that released pickles name, and where their classes are now."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "dask_sketch.result": "dask_sketch.core.sketch",
    "dask_sketch.receipt": "dask_sketch.core.receipt",
    "dask_sketch.pooling": "dask_sketch.features.pooling",
    "dask_sketch.features.cost": "dask_sketch.features.base",
    "dask_sketch.features.probes": "dask_sketch.features.nystrom",
    "dask_sketch.decoders.likelihood": "dask_sketch.solvers.mixture.likelihood",
    # A pickle of the function `sketch` or `load`, as in a dask task or a `functools.partial`.
    "dask_sketch.pipeline": "dask_sketch.sketching.pipeline",
    "dask_sketch.sketching.growing": "dask_sketch.updating",
    "dask_sketch.loading": "dask_sketch.core.loading",
    "dask_sketch.formats.opening": "dask_sketch.io.opening",
    "dask_sketch.formats.writing": "dask_sketch.io.write.writing",
    "dask_sketch.sources.paths": "dask_sketch.io.opening",
    "dask_sketch.sources.writing": "dask_sketch.io.write.writing",
    "dask_sketch.summaries.lstsq": "dask_sketch.estimators.lstsq",
}


class _Alias(ModuleType):
    """Stands for a module that has moved, and imports it when a name is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that scan `sys.modules` must not set off imports
            raise AttributeError(name)
        return getattr(import_module(MOVED[self.__name__]), name)


def register_aliases() -> None:
    """Make the old names importable."""
    for name in MOVED:
        sys.modules.setdefault(name, _Alias(name))
