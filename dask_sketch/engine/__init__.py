"""The code that builds and runs dask graphs. One reduction serves every summary."""

from dask_sketch.engine.graph import call, map_rows, per_chunk, reduce, shared, then, tree
from dask_sketch.engine.run import compute

__all__ = ["call", "compute", "map_rows", "per_chunk", "reduce", "shared", "then", "tree"]
