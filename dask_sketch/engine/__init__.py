"""The code that builds and runs dask graphs. One reduction serves every summary."""

from dask_sketch.engine.graph import Reduction, count_chunks, map_rows, per_block, per_chunk, reduce
from dask_sketch.engine.nodes import shared, then, tree
from dask_sketch.engine.run import compute, count_threads

__all__ = [
    "Reduction",
    "compute",
    "count_chunks",
    "count_threads",
    "map_rows",
    "per_block",
    "per_chunk",
    "reduce",
    "shared",
    "then",
    "tree",
]
