"""`MapCost`: the privacy that was spent on a feature map."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class MapCost:
    """The guarantee of a map that a private release fitted to its rows. It goes with the map."""

    epsilon: float
    delta: float
    neighbors: str
    person: bool  # whether the unit is a person, and not a row
    release: str  # the name of the release that made the map

    def __post_init__(self) -> None:
        if not (0 < self.epsilon < math.inf and 0 <= self.delta <= 1):
            raise ValueError("the feature map's cost is no valid guarantee")
