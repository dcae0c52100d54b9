"""Containers as chunked rows, with the labels to put back. Nothing here opens a path."""
