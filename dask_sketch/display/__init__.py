"""HTML reprs and plots."""

from dask_sketch.display import plot

__all__ = ["plot"]
