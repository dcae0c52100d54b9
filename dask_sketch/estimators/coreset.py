"""A small weighted sample on which any centres have about the loss that they have on all rows."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Candidates:
    """Rows that may be in the sample, each with its loss, label and random draw."""

    rows: np.ndarray
    weights: np.ndarray
    losses: np.ndarray  # weighted
    labels: np.ndarray
    draws: np.ndarray

    def __add__(self, other: Candidates) -> Candidates:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Candidates(*map(np.concatenate, pairs))

    def where(self, chosen: np.ndarray) -> Candidates:
        return Candidates(*(getattr(self, f.name)[chosen] for f in fields(self)))

    def chances(self, size: int, mass: np.ndarray, loss: float) -> np.ndarray:
        """Each row's chance to be among about `size`, given each cluster's weight and the loss.

        A third of the sample follows the loss, so that far rows are in it; a third follows the
        weight; and a third is shared among the clusters. The totals only grow as chunks merge, so
        a row that is dropped early would not have been kept.
        """
        tiny = np.finfo(float).tiny
        share = self.losses / max(loss, tiny) + self.weights / max(mass.sum(), tiny)
        share += self.weights / np.maximum(len(mass) * mass, tiny)[self.labels]
        return np.minimum(size / 3 * share, 1.0)

    def kept(self, size: int, mass: np.ndarray, loss: float) -> Candidates:
        """The rows whose draw is below their chance."""
        return self.where(np.flatnonzero(self.draws < self.chances(size, mass, loss)))

    def standing(self, size: int, mass: np.ndarray, loss: float) -> np.ndarray:
        """The weight that each row stands for. Each cluster's comes to exactly its `mass`."""
        chances = self.chances(size, mass, loss)
        weights, sure = self.weights / chances, chances == 1
        certain, drawn = (np.bincount(self.labels, weights * s, len(mass)) for s in (sure, ~sure))
        factors = np.divide(mass - certain, drawn, out=np.ones(len(mass)), where=drawn > 0)
        return np.where(sure, weights, weights * np.maximum(factors, 0.0)[self.labels])
