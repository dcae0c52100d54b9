"""Plots."""

from dask_sketch.display import plot

__all__ = ["plot"]
