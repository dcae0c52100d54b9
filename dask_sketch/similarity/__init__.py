"""Signatures of sets and vectors, and the search for similar rows."""
