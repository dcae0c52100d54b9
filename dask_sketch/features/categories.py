"""Declared categories: a text column as one feature for each of its values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dask_sketch import limits
from dask_sketch.errors import check_count

Label: TypeAlias = str | int | float | bool
Declared: TypeAlias = Mapping[str, Iterable[Label]]  # what the user passes as `categories`
OTHER = "other"


@dataclass(frozen=True)
class Category:
    """A column whose rows each have a 1 in one feature, and 0 in the rest; or NaN in them all."""

    name: str
    declared: tuple[Label, ...]

    @property
    def adds_other(self) -> bool:
        return OTHER not in self.declared

    @property
    def labels(self) -> tuple[Label, ...]:
        """One for each feature. `OTHER` is among them, and takes every undeclared value."""
        return (*self.declared, OTHER) if self.adds_other else self.declared

    @property
    def features(self) -> list[str]:
        return [f"{self.name}={label}" for label in self.labels]

    @property
    def is_text(self) -> bool:
        return any(isinstance(label, str) for label in self.labels if label != OTHER)

    @property
    def other(self) -> int:
        """The place of `OTHER` among the labels."""
        return self.labels.index(OTHER)


def declared(categories: Declared | None) -> tuple[Category, ...]:
    """The argument `categories`, checked."""
    if categories is None:
        return ()
    if not isinstance(categories, Mapping):
        raise TypeError(
            "categories must map each column's name to its values, as in "
            f'{{"site": ["NA", "EU"]}}, and is a {type(categories).__name__}.'
        )
    return tuple(_category(str(name), labels) for name, labels in categories.items())


def _category(name: str, given: Iterable[Label]) -> Category:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise TypeError(f"The categories of {name!r} must be a list of values, not {given!r}.")
    labels = [label.item() if isinstance(label, np.generic) else label for label in given]
    if isinstance(given, set | frozenset):  # whose order changes from one process to the next
        labels.sort(key=str)
    check_count(f"The number of categories of {name!r}", len(labels), high=limits.MAX_GROUPS)
    for label in labels:
        is_number = isinstance(label, int) or (isinstance(label, float) and math.isfinite(label))
        if not (is_number or (isinstance(label, str) and label)):
            raise ValueError(
                f"{label!r} cannot be a category of {name!r}. List text, numbers or booleans; an "
                "empty cell is a gap."
            )
    if min(len(set(labels)), len(set(map(str, labels)))) < len(labels):
        raise ValueError(f"The categories of {name!r} name a value twice. List each once.")
    return Category(name, tuple(labels))


def as_shares(points: np.ndarray, blocks: Sequence[slice]) -> np.ndarray:
    """`points`, with each block of columns made of shares: none negative, and summing to one."""
    if not blocks:
        return points
    result = np.array(points, np.float64)
    for block in blocks:
        shares = np.clip(result[:, block], 1e-300, None)
        shares /= shares.sum(axis=1, keepdims=True)
        result[:, block] = np.where(shares > 1e-200, shares, 0 * shares)
    return result


def with_drawn(
    rows: np.ndarray, means: np.ndarray, blocks: Sequence[slice], rng: np.random.Generator
) -> np.ndarray:
    """Synthetic `rows`, each with one category of each block, drawn by its shares in `means`."""
    shares = as_shares(means, blocks)
    for block in blocks:
        ends = np.cumsum(shares[:, block], axis=1)[:, :-1]
        chosen = (rng.random((len(rows), 1)) >= ends).sum(axis=1)
        rows[:, block] = chosen[:, None] == np.arange(block.stop - block.start)
    return rows
