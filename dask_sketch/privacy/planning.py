"""`plan`: whether a private sketch can succeed, before any data is read or budget spent."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from dask_sketch import limits
from dask_sketch.core import html
from dask_sketch.core.receipt import guarantee
from dask_sketch.errors import check_choice, check_count
from dask_sketch.features.base import FeatureMap, Request, class_of
from dask_sketch.features.layout import Layout
from dask_sketch.features.operators import block_width
from dask_sketch.features.sampling import Sampling
from dask_sketch.privacy import anchors, design, survey
from dask_sketch.privacy.accounting import boundary
from dask_sketch.privacy.domain import Domain
from dask_sketch.privacy.noise import Budget
from dask_sketch.privacy.sensitivity import Mask
from dask_sketch.privacy.statistics import Count
from dask_sketch.privacy.terms import Privacy
from dask_sketch.store import kinds
from dask_sketch.typing import Kind, Seed

_MOST_ROWS = 10**15
_DOUBT = 2.0  # how much narrower than the guess from their bounds the rows may be
# Where k-means succeeds half of the time, as `python -m benchmarks.privacy_plan calibrate` finds.
# A Fourier sketch of m values bears a noise-to-signal ratio of this times m / (k² d).
_BEARABLE_NOISE = {"gaussian": 0.125, "laplace": 0.06}
_LEAST_SIZE = 2  # in values for each unknown, of which there are k d
# Cells need this times k^1.3 / d^0.25 as many rows as the noise on one cell's sum is long.
_CELL_ROWS = {"gaussian": 6.7, "laplace": 22.0}


@dataclass(frozen=True)
class Plan:
    """What to expect of private k-means. Make one with `plan`.

    Learning from a Fourier sketch should succeed (`feasible`) if `noise_to_signal` is at most
    `limit`, which takes about `rows_needed` rows. `rows_needed` is None if no number will do, as
    when `size` is too small. `cells_feasible` and `cells_rows_needed` say the same of a sketch of
    cells, which is what `KMeans(privacy=...)` makes. With just the rows needed, about half of all
    fits succeed, so allow twice as many.
    """

    n: int
    d: int
    k: int
    epsilon: float
    delta: float
    neighbors: str
    holders: int
    mechanism: str
    size: int
    subsample: int | None
    noise_to_signal: float
    limit: float
    feasible: bool
    rows_needed: int | None = None
    max_rows: int | None = None
    cells_feasible: bool | None = None  # None only in a plan that an earlier version pickled
    cells_rows_needed: int | None = None

    def features(
        self,
        *,
        bounds: Any = None,
        norm: float | None = None,
        kind: Kind = "fourier",
        columns: Sequence[str] | None = None,
        random_state: Seed = None,
    ) -> FeatureMap:
        """A feature map made from public limits alone, to send to every holder.

        The scale is a guess, so `bounds` or `norm` should be within a few times the data's range.

        Parameters
        ----------
        bounds : (low, high), optional
            The public box, as for `Privacy`.
        norm : float, optional
            Instead of `bounds`, the public length of a row.
        kind : str, default "fourier"
            The kind of sketch that the map makes, as for `sketch`.
        columns : sequence of str, optional
            The names of a table's columns, so that holders' tables are matched by name.
        random_state : int, Generator or RandomState, optional
            Seeds the random draws.

        Returns
        -------
        FeatureMap
            For `sketch(features=)`.
        """
        check_choice("kind", kind, kinds.members("features"))
        names = None if columns is None else [str(name) for name in columns]
        if names is not None and not len(names) == len(set(names)) == self.d:
            raise ValueError(f"columns needs {self.d} distinct names, one for each column.")
        if names is not None and isinstance(bounds, tuple | list):
            bounds = [_in_order(side, names) for side in bounds]
        domain = Domain.of(Privacy(self.epsilon, bounds=bounds, norm=norm), self.d)
        if not domain.is_bounded:
            raise ValueError("A feature map needs public limits. Pass bounds=(low, high) or norm=.")
        request = Request(kind, self.k, self.size if class_of(kind)._has_sinusoids else None)
        variance = np.full(self.d, (domain.radius / 3) ** 2 / self.d)
        rng = np.random.default_rng(random_state)
        features: FeatureMap
        if class_of(kind)._has_cells:
            space = design.public_space(domain.center, variance, False)
            budget = _budget(self)
            rows = self.n / math.sqrt(self.holders)  # the holders' noise adds in squares
            cells = anchors.public_anchors(domain, space, budget, self.k, rows, rng)
            features = cells.map(space, self.k, budget.gaussian)
        else:
            features = design.public_map(request, domain.center, variance, rng, doubt=_DOUBT)
        return features if names is None else replace(features, layout=Layout.of_table(names))

    def _describe(self) -> dict[str, Any]:
        """Plain facts, for reprs and the command line."""
        return asdict(self)

    @property
    def _verdicts(self) -> list[str]:
        """A sentence or two for each kind of sketch, and what they assume."""
        fourier = self._verdict("A Fourier sketch", self.feasible, self.rows_needed)
        if self.cells_feasible is None:
            return [fourier]
        cells = self._verdict("KMeans, on cells,", self.cells_feasible, self.cells_rows_needed)
        return [cells, fourier, "Clusters that are small or remote need more rows than this."]

    def _verdict(self, subject: str, feasible: bool, rows_needed: int | None) -> str:
        if feasible:
            return f"{subject} should succeed, and would from about {rows_needed:,} rows."
        least_size = _LEAST_SIZE * self.k * self.d
        if rows_needed is None and self.size < least_size:
            return f"{subject} will fail. It needs a size of {least_size:,} or more."
        remedy = "a larger epsilon" if self.delta else "a delta above zero, such as 1e-6"
        if rows_needed is None:
            return f"{subject} will fail. It needs {remedy}."
        return f"{subject} may fail. It needs about {rows_needed:,} rows, or {remedy}."

    def _repr_html_(self) -> str:
        table = {
            "Data": f"{self.n:,} rows × {self.d:,} columns, k = {self.k}",
            "Holders": self.holders if self.holders > 1 else None,
            "Privacy": f"{guarantee(self.epsilon, self.delta)}, {self.mechanism} noise",
            "Fourier size": f"{self.size:,}",
            "Features per row": self.subsample or "all",
            "Noise to signal": f"{self.noise_to_signal:.3g}, against a limit of {self.limit:.3g}",
        }
        return html.card("Plan", " ".join(self._verdicts), html.facts(table))

    def __str__(self) -> str:
        return (
            f"{self.n:,} rows × {self.d:,} columns, k = {self.k}, "
            f"{guarantee(self.epsilon, self.delta)} ({self.mechanism} noise)\n"
            f"  Fourier size: {self.size:,}\n"
            f"  features for each row: {self.subsample or 'all'}\n"
            f"  noise-to-signal ratio: {self.noise_to_signal:.3g} (limit {self.limit:.3g})\n"
        ) + "\n".join(self._verdicts)


def _in_order(side: Any, names: list[str]) -> Any:
    """One side of the bounds; if it is a series, its values for these columns."""
    if not isinstance(side, pd.Series) or isinstance(side.index, pd.RangeIndex):
        return side
    side = side.rename(str)
    if absent := [name for name in names if name not in side.index]:
        raise ValueError(f"bounds has no value for the column {absent[0]!r}. Give one for each.")
    return side[names].to_numpy()


def plan(
    n: int,
    d: int,
    k: int,
    epsilon: float,
    delta: float = 0.0,
    *,
    neighbors: Literal["add-remove", "replace"] = "add-remove",
    size: int | None = None,
    subsample: int | Literal["auto"] | None = "auto",
    holders: int = 1,
    max_rows: int | None = None,
) -> Plan:
    """Predict whether private k-means will succeed, before any budget is spent.

    Parameters
    ----------
    n : int
        A public guess at the number of rows, in all. With `max_rows`, those that the cap leaves.
    d : int
        The number of columns.
    k : int
        The number of clusters.
    epsilon : float
        The privacy loss of each release.
    delta : float, default 0.0
        Its δ.
    neighbors : {"add-remove", "replace"}, default "add-remove"
        What is hidden, as for `Privacy`.
    size : int, optional
        The number of features. None chooses it as `sketch` would.
    subsample : int, "auto" or None, default "auto"
        The features computed for each row, as for `sketch`.
    holders : int, default 1
        The number of holders, who each release an equal part of the rows.
    max_rows : int, optional
        The cap on one person's rows, as for `Privacy`.

    Returns
    -------
    Plan
        Whether learning is `feasible`, and the `rows_needed`, for a Fourier sketch and for cells.
        Success is a loss within 20% of the best, on distinct clusters of similar size.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       sections 9.1 and 9.2.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> dsk.plan(100_000, d=10, k=10, epsilon=0.1, delta=1e-6).feasible
    True
    """
    privacy = Privacy(epsilon, delta, neighbors=neighbors, max_rows=max_rows)
    n = check_count("n", int(n) if isinstance(n, float) and n % 1 == 0 else n, high=_MOST_ROWS)
    d = check_count("d", d, high=limits.MAX_COLUMNS)
    k = check_count("k", k, high=limits.MAX_ORDER)
    holders = check_count("holders", holders, high=n)
    size = None if size is None else check_count("size", size, high=limits.MAX_SIZE)
    if subsample not in (None, "auto"):
        check_count('subsample, unless "auto" or None,', subsample)

    def fourier_plan(rows: float) -> Plan:
        request = Request(k=k, size=size)
        return _fourier_plan(math.ceil(rows), d, request, privacy, subsample, holders)

    found = fourier_plan(n)
    if fourier_plan(_MOST_ROWS).feasible:
        enough = boundary(lambda rows: fourier_plan(rows).feasible, _MOST_ROWS, 1)
        found = replace(found, rows_needed=_two_digits(enough))
    # Each holder finds its own cells, from its own rows.
    noise = anchors.cell_noise(_budget(privacy), d, share=1.0)
    enough = holders * max(_CELL_ROWS[found.mechanism] * k**1.3 / d**0.25 * noise, k)
    return replace(found, cells_feasible=bool(n >= enough), cells_rows_needed=_two_digits(enough))


def _two_digits(rows: float) -> int:
    return int(float(f"{rows:.2g}"))


def _budget(terms: Privacy | Plan) -> Budget:
    """The whole budget of one release."""
    replaced = terms.neighbors == "replace"
    return Budget(terms.epsilon, terms.delta, replaced, rows=terms.max_rows or 1)


def _fourier_plan(
    n: int, d: int, request: Request, privacy: Privacy, subsample: Any, holders: int
) -> Plan:
    """The part of a plan that is about a Fourier sketch of `n` rows."""
    budget, k = _budget(privacy), request.k
    if holders == 1:  # several holders share a map, and so have no survey to pay for
        budget.left -= survey.expected_share(budget, n, d)
    rows, width = n / holders, block_width("auto", d)
    size = design.wave_size(request, d, budget, rows * math.sqrt(holders))
    if subsample == "auto":
        subsample = design.wave_subsample(size, width, "block", budget, rows)
    mask = Mask.of(Sampling(subsample), size, width)

    # One holder's noise-to-signal ratio has three parts (Chatalic, 2020, lemma 9.1).
    count_share, power = (
        budget.left * design.count_share(size, budget.gaussian),
        design.TYPICAL_POWER,
    )
    from_sums = design.wave_variance(budget, budget.left - count_share, mask, rows) / power
    from_count = (budget.deviation(Count.bound, count_share) / rows) ** 2
    from_rows = (1 - power) / rows / power
    ratio = (from_sums + from_count + from_rows) / holders

    mechanism = "gaussian" if budget.gaussian else "laplace"
    # Where the noise outweighs the signal, the survey that finds the rows' scale fails too.
    limit = min(_BEARABLE_NOISE[mechanism] * size / (k**2 * d), 1.0)
    return Plan(
        n=n,
        d=d,
        k=k,
        epsilon=privacy.epsilon,
        delta=privacy.delta,
        neighbors=privacy.neighbors,
        holders=holders,
        mechanism=mechanism,
        size=size,
        subsample=mask.most if mask.chance < 1 else None,
        noise_to_signal=ratio,
        limit=limit,
        feasible=ratio <= limit and size >= _LEAST_SIZE * k * d,
        max_rows=privacy.max_rows,
    )
