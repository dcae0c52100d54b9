"""Distributions of the lengths of frequencies."""

import numpy as np

RADII = ("auto", "multiscale", "gaussian", "adapted")


def draw_radii(
    name: str, size: int, dimension: int, band: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """`size` lengths. "multiscale" fills `band` evenly in the logarithm.

    "gaussian" (the length of a Gaussian vector) and "adapted" have one scale: their root mean
    square is the band's geometric middle.
    """
    low, high = band
    if name == "gaussian":
        return np.sqrt(low * high * rng.chisquare(dimension, size) / dimension)
    quantiles = rng.permutation((np.arange(size) + rng.random(size)) / size)
    if name == "adapted":
        grid = np.linspace(0, 8, 4001)
        density = np.sqrt(grid**2 + grid**4 / 4) * np.exp(-(grid**2) / 2)
        density /= density.sum()
        unit = np.interp(quantiles, np.cumsum(density), grid) / np.sqrt(density @ grid**2)
        return unit * np.sqrt(low * high)
    return low * (high / low) ** quantiles
