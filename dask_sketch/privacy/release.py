"""One private release, from its terms to its sketches. Nothing here touches the rows."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_sketch.core.receipt import NOT_COVERED, SURVEYED, Receipt, Unit, guarantee, map_guarantee
from dask_sketch.core.sketch import Sketch
from dask_sketch.features.base import FeatureMap, MapCost, Request, class_of
from dask_sketch.features.layout import Layout
from dask_sketch.features.pooling import Noise, estimated_totals, subsampling_variance
from dask_sketch.features.sampling import Sampling
from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy import anchors, design, survey
from dask_sketch.privacy.accounting import Cost, before_sampling
from dask_sketch.privacy.cells import CellSums, clipped
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.noise import Budget
from dask_sketch.privacy.sensitivity import check_provable
from dask_sketch.privacy.statistics import Count, Features, Offsets, Statistic
from dask_sketch.privacy.terms import Privacy

_MOMENT_SHARE = 0.04  # for each of the two column moments that PCA needs
_PUBLIC = "given; made from public numbers"
_PAID = "given; made by another private release, whose cost for it is included"
_OTHER_UNIT = NOT_COVERED + ": it was made with {} for {}, which says nothing of {}"
_UNPAID = (
    f"{NOT_COVERED}: it was fitted to some rows without noise, and shows their mean and scale, so "
    "those rows must be public"
)
_UNPAID_PART = f"{NOT_COVERED}: it comes from a merge in which some holder's map was not covered"


def _budgets(privacy: Privacy, first: float, pay: Callable[[float], None]) -> tuple[Budget, Budget]:
    """The budgets of the survey and of the last pass: one and the same, unless rows are sampled."""
    epsilon, delta, replaced = privacy.epsilon, privacy.delta, privacy.neighbors == "replace"
    if privacy.row_share == 1:
        budget = Budget(epsilon, delta, replaced, rows=privacy.max_rows or 1, pay=pay)
        return budget, budget
    # The survey sees every row, so it gains nothing from sampling. The two parts' ε and δ add.
    last, first = 1 - first, first or survey.MOST
    amplified = before_sampling(last * epsilon, last * delta, privacy.row_share)
    surveying = Budget(first * epsilon, first * delta, replaced, first, pay=pay)
    return surveying, Budget(*amplified, replaced, last)


class Charge:
    """One release's entry in its ledger, if it has one, which grows as its steps are taken."""

    def __init__(self, privacy: Privacy) -> None:
        self.name, self._privacy, self._paid = secrets.token_hex(16), privacy, 0.0

    def check(self) -> None:
        """Refuse to go on if the ledger can no longer pay for the rest of this release."""
        privacy = self._privacy
        if privacy.ledger is not None:
            privacy.ledger._check(privacy._cost, privacy._unit, self.name)

    def pay(self, share: float) -> None:
        """Charge the ledger for a further `share` of the release."""
        privacy, paid = self._privacy, min(self._paid + share, 1.0)
        if privacy.ledger is not None and paid > self._paid:
            privacy.ledger._charge(privacy._cost, privacy._unit, self.name, paid)
        self._paid = paid


class Release:
    """Checks the request; then `adapt`, `prepare`, one pass for `statistics`, and `finish`.

    `blocks` are the one-hot columns. A sketch that is `part` of a scan spends that budget alone.
    """

    def __init__(
        self,
        privacy: Privacy,
        request: Request,
        features: FeatureMap | None,
        n_columns: int,
        blocks: tuple[slice, ...] = (),
        part: Budget | None = None,
    ) -> None:
        self.privacy, self._request, self._given = privacy, request, features
        kind = (request if features is None else features).kind
        check_provable(kind)
        self._fourier, self._cells = class_of(kind)._has_sinusoids, class_of(kind)._has_cells
        self._anywhere = self._fourier or self._cells  # whether terms are bounded wherever rows lie
        self._surveyed = features is None or not self._anywhere
        self._most = survey.MOST  # of the budget, that the feature map may take
        if self._cells:
            self._most = anchors.MOST if privacy.row_share == 1 else 0.5
        self.domain = Domain.of(privacy, n_columns, standardize=request.standardize, blocks=blocks)
        if self._surveyed and not self.domain.is_bounded:
            raise ValueError(
                "A private sketch needs public limits on the rows, such as Privacy(1.0, 1e-6, "
                "bounds=(0, 255)) or Privacy(1.0, 1e-6, norm=10). Loose ones will do."
                + (" Or pass a public feature map as features=." if self._anywhere else "")
            )
        self.charge = Charge(privacy)
        self._first, self._budget = (
            (part, part)
            if part
            else _budgets(privacy, self._most * self._surveyed, self.charge.pay)
        )
        self._n_groups = len(privacy.groups or [None])
        self._rows: float | None = None  # in each group, if that is public or paid for
        self._is_part, self._finished = part is not None, False
        self.statistics: dict[str, Statistic] = {}

    def _map_cost(self) -> MapCost:
        """What the survey may spend. What it did spend depends on the rows, so is no guarantee."""
        privacy, most = self.privacy, self._most
        if self._first.spent > most * (1 + 1e-9):
            raise RuntimeError("The survey spent more than its share of the budget.")
        cost = privacy._cost.part(most)
        if privacy.row_share < 1:
            cost = Cost(most * privacy.epsilon, most * privacy.delta)
        return MapCost(cost.epsilon, cost.delta, *privacy._unit, self.charge.name)

    def adapt(
        self,
        source: survey.Source,
        layout: Layout | None,
        rng: np.random.Generator,
        earlier: survey.Survey | None = None,
    ) -> None:
        """Settle `features` and `domain`, surveying the rows if they are not yet known.

        An `earlier` survey of the same source has chosen the rows to ask about.
        """
        request, given = self._request, self._given
        if given is not None and self._anywhere:
            self.features, self.domain = clipped(given), self.domain.uncut()
            self._rows = None if earlier is None else earlier.n_rows
            return
        if self._cells:
            self.features = replace(
                self._find_cells(source, rng, earlier), layout=layout, cost=self._map_cost()
            )
            self.domain = self.domain.uncut()
            return
        start = (
            self.domain if given is None else self.domain.about(given.center, given._working_unit)
        )
        look = survey.Survey(source, self._first, start, 2 if self._fourier else 4)
        if given is None:
            # Refuse an impossible request before reading, with the least size that it could get.
            self._design(start.center, start.unit**2, 1e-6, np.random.default_rng(0))
            look.choose_rows(earlier=earlier)
            look.locate(reserve=2 * request.standardize)
            variance = look.variance(by_column=request.standardize)
            found = self._design(look.domain.center, variance, look.weight / look.share, rng)
            self.features = replace(found, layout=layout, cost=self._map_cost())
        else:
            look.choose_rows(earlier=earlier)
            self.features = given
        center = self.features.center
        if self._fourier:
            self.domain = look.domain.uncut()
        elif given is None and not request.standardize:
            self.domain = look.domain.about(center, look.domain.unit, look.domain.radius)
        else:  # the ball that holds the rows is not yet known in the map's own units
            look.domain = look.domain.about(center, self.features._working_unit)
            look.measure()
            self.domain = look.domain
        self._rows = look.weight / look.share / self._n_groups

    def _find_cells(
        self, source: survey.Source, rng: np.random.Generator, earlier: survey.Survey | None
    ) -> FeatureMap:
        request, budget, d = self._request, self._first, self.domain.center.size
        most = anchors.cells_in(request, d)
        look = survey.Survey(source, budget, self.domain, 2)
        look.choose_rows(anchors.rows_wanted(budget, request.k, d), earlier)
        look.locate(reserve=2 * request.standardize)
        variance = look.variance(by_column=request.standardize)
        space = design.public_space(look.domain.center, variance, request.standardize)
        search = anchors.Search(look, budget, space, request.k, most, rng)
        search.run(self._most - budget.spent)
        rows = look.weight / look.share * self.privacy.row_share / self._n_groups
        return search.finish(self._budget, rows).map(space, request.k, budget.gaussian)

    def _design(
        self, center: np.ndarray, variance: np.ndarray, weight: float, rng: np.random.Generator
    ) -> FeatureMap:
        request, rows = self._request, weight * self.privacy.row_share / self._n_groups
        if self._fourier:
            size = design.wave_size(request, center.size, self._budget, rows)
            request = replace(request, size=size)
        return design.public_map(request, center, variance, rng)

    def prepare(self, subsample: Any, scheme: str, *, weighted: bool, n_rows: int | None) -> None:
        """Choose the statistics of the last pass. `n_rows` is used only where it is public."""
        features: Any = self.features
        if self._rows is None and self._count_is_public:
            self._rows = n_rows
        if subsample == "auto":
            subsample = None
            if self._fourier and self._rows:
                rows, width = self._rows * self.privacy.row_share, features.operator.width
                subsample = design.wave_subsample(features.size, width, scheme, self._budget, rows)
        self._sums: Features | CellSums = (
            CellSums(features)
            if self._cells
            else Features(features, Sampling(subsample, scheme), self.domain)
        )
        self.statistics = {"weight": Count("total weight" if weighted else "count", weighted=True)}
        if weighted and not self._count_is_public:
            self.statistics["count"] = Count("count", weighted=False)
        if not self._anywhere:
            self.statistics["first"] = Offsets("column sums", self.domain)
            self.statistics["second"] = Offsets("column squares", self.domain, squared=True)
        self.statistics["sums"] = self._sums  # last, as it takes all that is left
        self._max_weight = self.privacy.max_weight if weighted else None

    @property
    def _count_is_public(self) -> bool:
        privacy = self.privacy  # a person may be replaced by one with fewer rows
        # A scan's sketch is of only the rows that have a listed group and no gap.
        return privacy._unit == Unit("replace") and privacy.groups is None and not self._is_part

    def finish(self, groups: Sequence[Sequence[Exact]], n_seen: int | None) -> list[Sketch]:
        """Charge the ledger, and only then add the noise. Gives a sketch for each group."""
        privacy, budget = self.privacy, self._budget
        if self._finished:
            raise RuntimeError("This release has spent its budget. Call sketch() again.")
        self.charge.pay(1.0)
        self._finished = True
        counting = budget.left * design.count_share(self.features.size, budget.gaussian)
        shares = {
            "weight": counting,
            "count": counting,
            "first": _MOMENT_SHARE,
            "second": _MOMENT_SHARE,
        }
        noisy, deviations = {}, {}
        for at, (key, statistic) in enumerate(self.statistics.items()):
            sums = [group[at] for group in groups]
            values, deviation = budget.release(statistic, sums, shares.get(key, budget.left))
            noisy[key], deviations[key] = values / privacy.row_share, deviation / privacy.row_share
        receipt = self._receipt()
        return [
            self._sketch(
                {key: values[at] for key, values in noisy.items()},
                deviations,
                n_seen if self._count_is_public else None,
                receipt if privacy.groups is None else replace(receipt, group=at),
            )
            for at in range(len(groups))
        ]

    def _origin(self) -> str:
        """Where the feature map came from, in the receipt's words."""
        cost, unit = self.features.cost, self.privacy._unit
        if self._given is None:
            return SURVEYED
        if cost is None:
            return _PUBLIC if self.features.space.public else _UNPAID
        if not self.features.space.public:
            return _UNPAID_PART
        if map_guarantee(cost, unit) is not None:
            return _PAID
        theirs = Unit(cost.neighbors, cost.person)
        return _OTHER_UNIT.format(guarantee(cost.epsilon, cost.delta), theirs, unit)

    def _receipt(self) -> Receipt:
        privacy, budget = self.privacy, self._budget
        chance = self._sums.chance
        return Receipt(
            privacy.epsilon,
            privacy.delta,
            privacy.neighbors,
            "gaussian" if budget.gaussian else "laplace",
            self._origin(),
            privacy.bounds,
            privacy.norm,
            tuple(budget.steps if budget is self._first else self._first.steps + budget.steps),
            subsample=chance * self.features.size if chance < 1 else None,
            row_share=privacy.row_share,
            max_weight=self._max_weight,
            release=self.charge.name,
            max_rows=privacy.max_rows,
        )._with_map(self.features.cost)

    def _sketch(
        self,
        noisy: dict[str, np.ndarray],
        deviations: dict[str, float],
        n_rows: int | None,
        receipt: Receipt,
    ) -> Sketch:
        """Post-processing, which sees noisy and public numbers alone."""
        features, unit = self.features, self._max_weight or 1.0
        weight = max(noisy["weight"].item(), deviations["weight"], 1e-9)
        if n_rows is None:
            n_rows = max(round(noisy.get("count", noisy["weight"]).item()), 1)
        columns = np.zeros(0) if self._anywhere else self._columns(noisy, weight)
        sums, variance = self._sums.estimate(noisy["sums"], deviations["sums"])
        mass = np.array([unit * weight])
        totals = estimated_totals(unit * sums, mass, unit * weight, n_rows, unit * columns)
        share, values = self._sums.chance * self.privacy.row_share, features._values(totals)
        variance = variance / weight**2 + subsampling_variance(values, share, n_rows)
        return Sketch(features, totals, receipt, _noise=Noise(float(variance), share))

    def _columns(self, noisy: dict[str, np.ndarray], weight: float) -> np.ndarray:
        """The sums of each column's offset and its square, in the map's units."""
        first, second = noisy["first"], noisy["second"]
        # Raising only the negative variances would inflate their total, which PCA relies on.
        variance = second - first**2 / weight
        kept = np.maximum(variance, 0) + 1e-12 * weight
        second = kept * max(variance.sum() / kept.sum(), 1e-3) + first**2 / weight
        factor = self.domain.unit * self.domain.reach / self.features.space.spread
        return np.concatenate([first * factor, second * factor**2])
