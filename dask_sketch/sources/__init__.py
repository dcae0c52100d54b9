"""Containers as chunked rows, with the labels to put back; and the reader of zarr's chunks."""
