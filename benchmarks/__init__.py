"""Benchmarks. `python -m benchmarks` reruns them all and rewrites the tables in docs/."""
