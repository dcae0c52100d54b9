"""Samples of the rows: the pilot, weighted samples for fitting, and uniform ones."""
