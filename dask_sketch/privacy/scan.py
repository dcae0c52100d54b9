"""One private scan, from its terms to what it releases. Nothing here touches the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dask_sketch import limits
from dask_sketch.core.receipt import MEANS, SURVEYED, Narrowing, Receipt
from dask_sketch.core.sketch import Sketch
from dask_sketch.features.base import MapCost, Request
from dask_sketch.features.layout import Layout
from dask_sketch.kernels.exact import Exact
from dask_sketch.privacy import anchors, design
from dask_sketch.privacy.columns import CategoryCounts, Histograms, Moments, Presence, Sides
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.noise import Budget
from dask_sketch.privacy.noisy_columns import NoisyColumns
from dask_sketch.privacy.profiles import Profile, survey_columns
from dask_sketch.privacy.release import Charge, Release
from dask_sketch.privacy.statistics import Statistic
from dask_sketch.privacy.survey import Source, Survey
from dask_sketch.privacy.terms import Privacy

# The parts of the budget. Those that a table has no use for are shared among the others.
_FOR_NUMBERS = {"ranges": 10, "counts": 7, "histograms": 14, "means": 14, "deviations": 6}
_FOR_MEDIANS = {"rough medians": 3, "medians": 7}
_FOR_CATEGORIES = {"categories": 4}
_FOR_SKETCHES = {"cells": 18, "covariance": 8, "fourier": 9}

# How far past the values that the survey sees the sums reach, as factors about the median.
_MEAN_MARGIN, _SQUARE_MARGIN = 3.0, 1.5
_FOURIER_ORDER = 16  # a Fourier sketch for more clusters is too noisy at its share
_MOST_COVARIANCES, _FEWEST_PROBES = 2**17, 16  # each sum takes an exact draw of noise
_MOST_BINS = 2**22  # over all the groups and columns


class ScanRelease:
    """Checks the terms; then `adapt`, one pass for `statistics` and the `parts`, and `finish`."""

    def __init__(self, privacy: Privacy, k: int, n_columns: int, layout: Layout | None) -> None:
        self.privacy, self._k, self._layout = privacy, k, layout
        self._blocks = () if layout is None else layout.category_blocks
        self.domain = Domain.of(privacy, n_columns, blocks=self._blocks)
        if not self.domain.is_bounded:
            raise ValueError(
                "A private scan needs public limits on the values, such as Privacy(1.0, 1e-6, "
                "bounds=(0, 255)). Loose ones will do."
            )
        if privacy.row_share < 1:
            raise ValueError("A private scan counts every row. Leave row_share out.")
        self._n_groups = len(privacy.groups or [None])
        remedy = "List fewer groups, or scan fewer columns."
        limits.check_product(_MOST_BINS // 16, remedy, groups=self._n_groups, columns=n_columns)
        anchors.cells_in(Request("cells", k), n_columns)  # refuses too many, before any charge
        self._places = np.flatnonzero(self.domain.is_number)
        self._charge = Charge(privacy)
        replaced, rows = privacy.neighbors == "replace", privacy.max_rows or 1
        self._budget = Budget(
            privacy.epsilon, privacy.delta, replaced, rows=rows, pay=self._charge.pay
        )
        self._shares: dict[str, float] = {}
        self._profiles: list[Profile] = []
        self._narrowed: tuple[Narrowing, ...] = ()
        self.statistics: dict[str, Statistic] = {}  # of the columns, for each group
        self.parts: dict[str, Release] = {}  # the sketches, each of all the groups together

    def _share_out(self) -> None:
        parts = dict(_FOR_SKETCHES)
        if self._blocks:
            parts |= _FOR_CATEGORIES
        if len(self._places):
            parts |= _FOR_NUMBERS
            if self.privacy.groups is None:
                parts |= _FOR_MEDIANS
            else:  # the survey knows no group's own median
                parts["histograms"] += sum(_FOR_MEDIANS.values())
        unit = self._budget.left * (1 - 1e-9) / sum(parts.values())
        self._shares = {name: part * unit for name, part in parts.items()}

    def adapt(self, source: Source, rng: np.random.Generator, *, weighted: bool) -> None:
        """Survey the rows, and choose the statistics of the last pass."""
        look, d = Survey(source, self._budget, self.domain, 2), self.domain.center.size
        look.choose_rows(anchors.rows_wanted(self._budget, self._k, d))
        self._share_out()
        if len(self._places):
            self._plan_numbers(look)
        if self._blocks:
            self.statistics["categories"] = CategoryCounts(self._blocks)
        self._plan_sketches(look, rng)
        for part in self.parts.values():
            part.prepare("auto", "block", weighted=weighted, n_rows=None)

    def _plan_numbers(self, look: Survey) -> None:
        budget, places, shares = self._budget, self._places, self._shares
        profiles, totals = survey_columns(
            look, budget, places, shares["ranges"], shares.get("rough medians", 0.0)
        )
        counting = Presence(places)
        # A rank's noise grows as the root of the bins, and the error within a bin as their inverse.
        noise = budget.deviation(counting.bound, shares["histograms"])
        most = min(256, _MOST_BINS // (self._n_groups * len(places)))
        counts = np.clip((0.4 * totals / self._n_groups / noise) ** (2 / 3), 8, most).astype(int)
        edges = [one.last_edges(n, _MEAN_MARGIN) for one, n in zip(profiles, counts, strict=True)]
        ranges = np.array([one.range(_MEAN_MARGIN) for one in profiles])
        spans = np.array([one.range(_SQUARE_MARGIN, loose=1.0) for one in profiles])
        medians = np.array([one.median for one in profiles])[:, None]
        about = medians + abs(spans - medians).max(axis=1, keepdims=True) * [-1, 1]
        self._profiles = profiles
        self._narrowed = self._narrowings(MEANS, ranges) + self._narrowings("deviations", about)
        self.statistics = {
            "counts": counting,
            "histograms": Histograms("histograms", places, edges),
            "means": Moments("means", places, ranges, False),
            "deviations": Moments("deviations", places, about, True),
        }
        if "medians" in shares:
            self.statistics["medians"] = Sides("medians", places, self._each("pivot"))

    def _narrowings(self, purpose: str, ranges: np.ndarray) -> tuple[Narrowing, ...]:
        """Those of the columns' `ranges` that can clip a value which the bounds allow."""
        names = None if self._layout is None else self._layout.column_names
        return tuple(
            Narrowing(names[place] if names else str(place), purpose, float(low), float(high))
            for place, own, (low, high) in zip(self._places, self._profiles, ranges, strict=True)
            if low > own.low or high < own.high
        )

    def _each(self, name: str) -> np.ndarray:
        return np.array([getattr(profile, name) for profile in self._profiles], np.float64)

    def _plan_sketches(self, look: Survey, rng: np.random.Generator) -> None:
        domain, places, k = self.domain, self._places, self._k
        d, terms = domain.center.size, self.privacy._with(ledger=None, groups=None)
        center, variance = domain.center.copy(), np.full(d, 0.25)
        if len(places):
            ranges = np.array([profile.range(_MEAN_MARGIN) for profile in self._profiles])
            center[places] = np.clip(self._each("median"), *ranges.T)
            # A column that seems constant must not make its rare other values seem remote.
            variance[places] = np.maximum(
                self._each("variance"), (np.ptp(ranges, axis=1) / 32) ** 2
            )
            if terms.bounds is not None:
                box = np.array([domain.low, domain.high])
                box[:, places] = ranges.T
                terms = terms._with(bounds=box)
        size = max(_MOST_COVARIANCES, _FEWEST_PROBES * d)
        requests = {
            "cells": Request("cells", k),
            "covariance": Request("covariance", min(k, d, size // d), size),
            "fourier": Request("fourier", min(k, _FOURIER_ORDER), standardize=True),
        }
        for kind, request in requests.items():
            budget, features = self._budget.part(kind, self._shares[kind]), None
            if kind == "fourier":
                request = replace(request, size=design.wave_size(request, d, budget, look.n_rows))
            if kind != "cells":
                features = design.public_map(request, center, variance, rng)
                features = replace(features, layout=self._layout)
            self.parts[kind] = Release(terms, request, features, d, self._blocks, budget)
            self.parts[kind].adapt(look.source, self._layout, rng, earlier=look)

    def finish(
        self,
        groups: Sequence[Sequence[Exact]],
        pooled: Mapping[str, Sequence[Exact]],
        max_weight: float | None,
    ) -> tuple[NoisyColumns, dict[str, Sketch], Receipt]:
        """Charge the ledger, and only then add the noise, to each group's sums and each part's."""
        privacy, budget, unit = self.privacy, self._budget, max_weight or 1.0
        self._charge.pay(1.0)
        sums, noises = {}, {}
        for at, (name, statistic) in enumerate(self.statistics.items()):
            exact = [group[at] for group in groups]
            noisy, noise = budget.release(statistic, exact, self._shares[name])
            sums[name], noises[name] = unit * noisy, unit * noise
        sketches = {kind: p.finish([pooled[kind]], None)[0] for kind, p in self.parts.items()}
        receipt = Receipt(
            privacy.epsilon,
            privacy.delta,
            privacy.neighbors,
            "gaussian" if budget.gaussian else "laplace",
            SURVEYED,
            privacy.bounds,
            privacy.norm,
            tuple(budget.steps),
            max_weight=max_weight,
            release=self._charge.name,
            max_rows=privacy.max_rows,
            narrowed=self._narrowed,
        )
        # Every map rests on the survey of the columns, so one that is reused costs the whole scan.
        cost = MapCost(privacy.epsilon, privacy.delta, *privacy._unit, self._charge.name)
        for kind, sketch in sketches.items():
            features = replace(sketch.features, cost=cost)
            sketches[kind] = replace(sketch, features=features, privacy=receipt)
        return NoisyColumns(self._blocks, self._design(), sums, noises), sketches, receipt

    def _design(self) -> dict[str, np.ndarray]:
        """What the sums of the columns of numbers were measured with."""
        if not self._profiles:
            return {}
        histograms, means, squares = map(self.statistics.get, ("histograms", "means", "deviations"))
        assert isinstance(histograms, Histograms)
        assert isinstance(means, Moments) and isinstance(squares, Moments)
        return {
            "edges": np.concatenate(histograms.edges),
            "n_bins": np.diff(histograms.starts).astype(np.int64),
            "is_whole": self._each("is_whole").astype(bool),
            "pivot": self._each("pivot"),
            "span": np.array([profile.edges[[0, -1]] for profile in self._profiles]),
            "mean_center": means.center,
            "mean_radius": means.radius,
            "square_center": squares.center,
            "square_radius": squares.radius,
        }
