"""`Receipt`: what a private sketch guarantees, and how the guarantee was met."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from dask_sketch.core import html
from dask_sketch.features.base import MapCost

Side = float | tuple[float, ...]  # one side of a box: the same for every column, or one for each

NEIGHBORS = {"add-remove": "added or removed", "replace": "replaced"}
FEATURE_SUMS = "feature sums"
MEANS = "means and models"
SURVEYED = "centre and scale estimated privately, within this budget"
NOT_COVERED = "given, and NOT COVERED"
_LATER_FIELDS = {"max_rows", "map_cost", "own", "narrowed"}  # which older files lack
_MOST_LISTED = 12  # narrowed ranges, in print


class Unit(NamedTuple):
    """The change to the data that a guarantee hides."""

    neighbors: str
    person: bool = False

    def __str__(self) -> str:
        return f"one {'person' if self.person else 'row'} {NEIGHBORS[self.neighbors]}"


@dataclass(frozen=True)
class Step:
    """One noisy statistic of a release.

    `share` is of ε for Laplace noise, and of the squared signal-to-noise ratio for Gaussian noise.
    `sensitivity` is in ℓ1 for the first and ℓ2 for the second, and `noise_scale` is the Laplace
    scale or the standard deviation.
    """

    name: str
    share: float
    sensitivity: float
    noise_scale: float


@dataclass(frozen=True)
class Narrowing:
    """A range inside the public bounds, to which a scan clipped a column for one `purpose`."""

    column: str
    purpose: str  # `MEANS`, or "deviations"
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.column!r} to [{self.low:.6g}, {self.high:.6g}] for {self.purpose}"


@dataclass(frozen=True, repr=False)
class Receipt:
    """The (`epsilon`, `delta`) guarantee of a sketch, and of everything computed from it.

    A merged sketch lists its releases in `parts`, and has no `steps` of its own. If the feature
    map came from another private release, `epsilon` and `delta` include its `map_cost`.
    """

    epsilon: float
    delta: float
    neighbors: str
    mechanism: str  # "laplace", "gaussian", or for a merge of both, "mixed"
    feature_map: str  # where its centre and scale came from
    bounds: tuple[Side, Side] | None = None
    norm: float | None = None
    steps: tuple[Step, ...] = ()
    subsample: float | None = None  # features computed for each row, on average
    row_share: float | None = None
    max_weight: float | None = None
    release: str | None = None  # a random name, which the ledger also records
    group: int | None = None  # with `by`, the place in the public list of groups
    composition: str | None = None  # "sequential", "parallel", or "groups" of one release
    parts: tuple[Receipt, ...] = ()
    max_rows: int | None = None  # of each person, where a person is the unit
    map_cost: tuple[float, float] | None = None  # the (ε, δ) of a feature map made elsewhere
    own: tuple[float, float] | None = None  # with `map_cost`, the (ε, δ) without it
    narrowed: tuple[Narrowing, ...] = ()  # by a scan, from its noisy survey

    def __post_init__(self) -> None:
        if not (0 < self.epsilon < math.inf and self.delta >= 0 and self.neighbors in NEIGHBORS):
            raise ValueError("the receipt states no valid guarantee")

    @property
    def unit(self) -> str:
        """The change to the data that the guarantee hides."""
        return str(self._unit)

    @property
    def _unit(self) -> Unit:
        return Unit(self.neighbors, self.max_rows is not None)

    @property
    def _without_map(self) -> tuple[float, float]:
        return self.own or (self.epsilon, self.delta)

    def _covers(self, cost: MapCost | None) -> bool:
        """Whether a feature map's cost, if it has one, can be stated in this receipt's unit."""
        return cost is None or map_guarantee(cost, self._unit) is not None

    def _with_map(self, cost: MapCost | None) -> Receipt:
        """This receipt for the noisy sums, extended to a feature map that had this `cost`."""
        if cost is None or any(part.release == cost.release for part in self._releases):
            return self
        extra = map_guarantee(cost, self._unit)
        return self if extra is None else self._with_extra(*extra)

    def _with_extra(self, epsilon: float, delta: float) -> Receipt:
        """This receipt, with the guarantee of its feature maps added."""
        return replace(
            self,
            epsilon=self.epsilon + epsilon,
            delta=min(self.delta + delta, 1.0),
            map_cost=(epsilon, delta),
            own=(self.epsilon, self.delta),
        )

    @property
    def sensitivity(self) -> float | None:
        """How far that change can move the feature sums. None for a merge."""
        return next((s.sensitivity for s in self.steps if s.name == FEATURE_SUMS), None)

    @property
    def noise_scale(self) -> float | None:
        """The scale of the noise on each feature sum. None for a merge."""
        return next((s.noise_scale for s in self.steps if s.name == FEATURE_SUMS), None)

    @property
    def _releases(self) -> tuple[Receipt, ...]:
        return self.parts or (self,)

    @property
    def _count_is_public(self) -> bool:
        """Whether this release gives its number of rows exactly. A group or a scan never does."""
        is_scan = self.sensitivity is None  # its steps are named after its three sketches
        return self._unit == Unit("replace") and self.group is None and not is_scan

    @property
    def _has_given_map(self) -> bool:
        """Whether some release used a feature map that was not fitted to its own rows."""
        return any(part.feature_map != SURVEYED for part in self._releases)

    @property
    def _narrowed_in_words(self) -> str:
        more = len(self.narrowed) - _MOST_LISTED
        listed = "; ".join(map(str, self.narrowed[:_MOST_LISTED]))
        return f"{listed}; and {more:,} more" if more > 0 else listed

    def _describe(self) -> dict[str, Any]:
        """Plain facts, for reprs, files and the command line."""
        return {
            **{field.name: getattr(self, field.name) for field in fields(self)},
            "bounds": self.bounds and [np.asarray(side).tolist() for side in self.bounds],
            "unit": self.unit,
            "sensitivity": self.sensitivity,
            "noise_scale": self.noise_scale,
            "steps": [asdict(step) for step in self.steps],
            "narrowed": [asdict(one) for one in self.narrowed],
            "parts": [part._describe() for part in self.parts],
        }

    @classmethod
    def _from_description(cls, facts: dict[str, Any]) -> Receipt:
        facts = dict.fromkeys(_LATER_FIELDS) | facts
        own = {field.name: facts[field.name] for field in fields(cls)}
        own |= {name: tuple(own[name]) for name in ("map_cost", "own") if own[name]}
        own["bounds"] = own["bounds"] and tuple(map(as_side, own["bounds"]))
        own["steps"] = tuple(Step(**step) for step in own["steps"])
        own["narrowed"] = tuple(Narrowing(**one) for one in own["narrowed"] or ())
        own["parts"] = tuple(map(cls._from_description, own["parts"]))
        return cls(**own)

    def __repr__(self) -> str:
        stated = f"{guarantee(self.epsilon, self.delta)} for {self.unit}"
        caveat = ", apart from its feature map" * (NOT_COVERED in self.feature_map)
        return f"<Receipt: {stated}, {self.mechanism}{caveat}>"

    def _repr_html_(self) -> str:
        return html.card("Receipt", guarantee(self.epsilon, self.delta), self._html_details())

    def _html_details(self) -> str:
        facts = {
            "Hides": self.unit,
            "Most rows of a person": self.max_rows,
            "Noise": self.mechanism,
            "Centre and scale": self.feature_map,
            "Included for the map": self.map_cost and guarantee(*self.map_cost),
            "Composition": self.composition,
            "Clipped inside the bounds": self._narrowed_in_words or None,
        }
        steps = [
            [step.name, f"{step.share:.1%}", f"{step.sensitivity:.4g}", f"{step.noise_scale:.4g}"]
            for step in self.steps
        ]
        parts = [[guarantee(*part._without_map), part.mechanism] for part in self.parts]
        return (
            html.facts(facts)
            + (
                html.table(["Statistic", "Budget", "Sensitivity", "Noise scale"], steps)
                if steps
                else ""
            )
            + html.grid(["Merged release", "Noise"], parts)
        )

    def __str__(self) -> str:
        lines = [
            f"Differentially private: {guarantee(self.epsilon, self.delta)} for {self.unit}",
            f"  noise: {self.mechanism}",
            f"  feature map: {self.feature_map}",
        ]
        if self.max_rows is not None:
            lines.append(f"  rows used of each person: at most {self.max_rows}")
        if self.map_cost is not None:
            lines.append(f"  included for the feature map: {guarantee(*self.map_cost)}")
        if self.narrowed:
            lines.append(f"  clipped inside the bounds: {self._narrowed_in_words}")
        if self.parts:
            lines.append(f"  merged from {len(self.parts)} sketches ({self.composition}):")
            lines += [f"    {guarantee(*p._without_map)}, {p.mechanism}" for p in self.parts]
        lines += [
            f"  {step.name}: {step.share:.1%} of the budget, sensitivity {step.sensitivity:.5g}, "
            f"noise scale {step.noise_scale:.5g}"
            for step in self.steps
        ]
        return "\n".join(lines)


def guarantee(epsilon: float, delta: float) -> str:
    """(ε, δ) in words."""
    return f"ε = {epsilon:.6g}, δ = {delta:.6g}"


def as_side(values: Any) -> Side:
    """One side of a box, as plain floats."""
    array = np.asarray(values, float)
    return float(array) if array.ndim == 0 else tuple(array.ravel().tolist())


def map_guarantee(cost: MapCost, unit: Unit) -> tuple[float, float] | None:
    """The (ε, δ) of a feature map for this `unit`, or None if its own guarantee implies none."""
    if Unit(cost.neighbors, cost.person) == unit:
        return cost.epsilon, cost.delta
    if cost.person == unit.person and cost.neighbors == "add-remove":
        # Replacing is removing and then adding: (2ε, (1 + e^ε) δ).
        return 2 * cost.epsilon, min((1 + math.exp(min(cost.epsilon, 700))) * cost.delta, 1.0)
    return None


def earlier_map_cost(receipt: Receipt) -> MapCost | None:
    """The cost of a sketch's own feature map, from a file or a pickle that did not record it."""
    for part in receipt._releases:
        if part.feature_map == SURVEYED and part.release is not None:
            # Those surveys took at most a quarter of ε, or with a δ, no more than the whole.
            epsilon = part.epsilon if part.delta else part.epsilon / 4
            return MapCost(epsilon, part.delta, part.neighbors, False, part.release)
    return None


def combine(receipts: Sequence[Receipt], disjoint: bool, map_cost: MapCost | None) -> Receipt:
    """The guarantee of these sketches together. With `disjoint`, no row is in two releases.

    Their one feature map is counted once: in the release that made it, or else on top.
    """
    if len(receipts) == 1:
        return receipts[0]
    parts = tuple(part for receipt in receipts for part in receipt._releases)
    if len({(part.release, part.group) for part in parts}) < len(parts):
        raise ValueError(
            "The same private release is in this merge twice, which would count its rows and "
            "its noise twice. Merge each sketch once."
        )
    if len(units := sorted({part.unit for part in parts})) > 1:
        raise ValueError(
            f"These sketches protect different things: {' and '.join(units)}. All holders must "
            "choose the same neighbors, and all or none pass person=."
        )
    # A receipt covers every group of its releases, so those groups cost nothing more.
    costs: dict[frozenset[Any], tuple[float, float]] = {}
    for receipt in receipts:
        names = frozenset(part.release for part in receipt._releases)
        known, own = costs.get(names, (0.0, 0.0)), receipt._without_map
        costs[names] = max(known[0], own[0]), max(known[1], own[1])
    parallel = disjoint and sum(map(len, costs)) == len(frozenset().union(*costs))
    total: Any = max if parallel else math.fsum
    epsilons, deltas = zip(*costs.values(), strict=True)
    mechanisms = {part.mechanism for part in parts}
    norms: list[Any] = [part.norm for part in parts]
    return Receipt(
        total(epsilons),
        min(total(deltas), 1.0),
        parts[0].neighbors,
        mechanisms.pop() if len(mechanisms) == 1 else "mixed",
        "; ".join(dict.fromkeys(part.feature_map for part in parts)),
        _enclosing([part.bounds for part in parts]),
        None if None in norms else max(norms),
        composition="groups" if len(costs) == 1 else "parallel" if parallel else "sequential",
        parts=parts,
        max_rows=max(part.max_rows or 0 for part in parts) or None,
    )._with_map(map_cost)


def combine_with_own_maps(
    sketches: Sequence[tuple[Receipt, MapCost | None]], disjoint: bool
) -> Receipt:
    """Like `combine`, for sketches that each come with the cost of their own feature map.

    A map that none of these releases made is counted on top of them, once.
    """
    total = combine([receipt for receipt, _ in sketches], disjoint, None)
    releases = {part.release for part in total.parts}
    extras: dict[str, tuple[float, float]] = {}
    for receipt, cost in sketches:
        if receipt.map_cost is not None and cost is not None and cost.release not in releases:
            extras[cost.release] = max(receipt.map_cost, extras.get(cost.release, (0.0, 0.0)))
    if not extras:
        return total
    epsilons, deltas = zip(*extras.values(), strict=True)
    return total._with_extra(math.fsum(epsilons), math.fsum(deltas))


def _enclosing(boxes: list[Any]) -> tuple[Side, Side] | None:
    if None in boxes:
        return None
    lows, highs = (np.broadcast_arrays(*sides) for sides in zip(*boxes, strict=True))
    return as_side(np.min(lows, axis=0)), as_side(np.max(highs, axis=0))
