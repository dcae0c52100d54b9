"""Signatures of sets and vectors, and the search for similar rows."""

from dask_sketch.similarity.banding import choose_bands, s_curve

__all__ = ["choose_bands", "s_curve"]
