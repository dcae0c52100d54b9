"""Mixtures of weighted points, by EM."""
