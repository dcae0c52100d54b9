"""`Sketch`, and its arithmetic."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from dask_sketch.core import html
from dask_sketch.core.distance import Distance, discrepancy
from dask_sketch.core.receipt import (
    Receipt,
    combine,
    combine_with_own_maps,
    earlier_map_cost,
    guarantee,
)
from dask_sketch.errors import check_count, warn
from dask_sketch.features.base import NO_ROWS, FeatureMap, MapCost
from dask_sketch.features.cell_union import can_unite, unite
from dask_sketch.features.fourier import FourierFeatures
from dask_sketch.features.frozen import Frozen
from dask_sketch.features.layout import Layout
from dask_sketch.features.pooling import Noise, pool, subsampling_variance
from dask_sketch.features.totals import Moments, Totals
from dask_sketch.kernels.jit import read_only
from dask_sketch.store import Record
from dask_sketch.store.saveable import Saveable
from dask_sketch.typing import Seed

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Sketch(Frozen, Saveable):
    """The mean of a feature map over the rows of a data set. Make one with `sketch` or `load`.

    Sketches with the same `features` add and subtract exactly, unless they are private: see
    `merge`.

    Attributes
    ----------
    features : FeatureMap
        The map. Pass it to `sketch` to make a sketch that merges with this one.
    privacy : Receipt or None
        The guarantee of a private sketch.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       section 2.1.5.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(1000, 3))
    >>> first = dsk.sketch(rows[:400], k=2)
    >>> second = dsk.sketch(rows[400:], features=first.features)
    >>> (first + second).n_samples, (first + second) - second == first
    (1000, True)
    """

    features: FeatureMap
    _totals: Totals
    privacy: Receipt | None = None
    _origin: dict[str, Any] | None = field(default=None)  # what was read, for `update`
    _noise: Noise | None = None  # None if the totals are exact
    _provisional: Totals | None = None  # the part of the totals that `update` will read again

    def __post_init__(self) -> None:
        unknown = self.features.cost is None and self.privacy
        if unknown and (cost := earlier_map_cost(unknown)) is not None:
            self.__dict__["features"] = replace(self.features, cost=cost)
        super().__post_init__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__post_init__()

    @property
    def n_samples(self) -> int:
        """The number of rows sketched; for a private sketch, an estimate."""
        return self._totals.n_rows

    @property
    def n_skipped(self) -> int | None:
        """The number of rows left out because they held NaN or infinity; None if private."""
        return self._totals.n_skipped if self._noise is None else None

    @cached_property
    def values(self) -> np.ndarray:
        """The mean feature vector, of length m."""
        return read_only(self.features._values(self._totals))

    @cached_property
    def _moments(self) -> Moments | None:
        return self._totals.moments(self.features.space)

    @property
    def _rows_per_feature(self) -> np.ndarray:
        """The effective number of rows behind each value."""
        totals = self._totals
        weight = totals.weight.to_floats()[0]
        share = totals.mass.to_floats() / weight if weight > 0 else 0.0
        share = share * (1.0 if self._noise is None else self._noise.share)
        return np.broadcast_to(totals.effective_rows * share, self.values.shape)

    def _characteristic(self, task: str = "This") -> tuple[np.ndarray, np.ndarray]:
        """Estimates of E exp(i (x − center) Ω), and the variance of each.

        The variance covers the draw of the rows, subsampling, quantization and privacy noise.
        """
        if not isinstance(self.features, FourierFeatures):
            raise ValueError(
                f"{task} needs a Fourier sketch, and this one is {self.features.kind}. "
                'Sketch the data with kind="fourier" or kind="quantized".'
            )
        if self.n_samples < 1 and self._noise is None:
            raise ValueError(NO_ROWS)
        estimate, gain = self.features._characteristic(self.values)
        rows: Any = self._rows_per_feature
        added = 0.0
        if self._noise is not None:
            rows, added = self._totals.effective_rows, self._noise.variance
        # A feature that few rows reached has an unreliable spread: the floor keeps it honest.
        spread = np.maximum(1 - np.abs(self.values) ** 2, 1 / (1 + rows))
        return estimate, gain**2 * (spread / np.maximum(rows, 1.0) + added)

    @property
    def _noise_variance(self) -> float:
        return 0.0 if self._noise is None else self._noise.variance

    def _error(self) -> Noise:
        """How far `values` are from the means over all the rows, be the sketch private or not."""
        if self._noise is not None:
            return self._noise
        share = float(self._rows_per_feature.mean()) / self.n_samples
        return Noise(subsampling_variance(self.values, share, self.n_samples), share)

    def distance(self, other: Sketch) -> Distance:
        """The maximum mean discrepancy (MMD) between two data sets.

        Parameters
        ----------
        other : Sketch
            A sketch with the same `features`.

        Returns
        -------
        Distance
            A float with a `noise_floor`. A distance well above it means that the distributions
            differ. One near it does not show that they are alike, since a small cluster can come
            or go unseen. `Scan.compare` tests for that, and says where the change is.

        References
        ----------
        .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
           section 2.3.3.

        Examples
        --------
        >>> import numpy as np, dask_sketch as dsk
        >>> rows = np.random.default_rng(0).normal(size=(1000, 3))
        >>> before = dsk.sketch(rows, k=2)
        >>> drift = before.distance(dsk.sketch(rows + 1, features=before.features))
        >>> bool(drift > 2 * drift.noise_floor)
        True
        """
        _check_alike([self, other])
        return discrepancy(self, other)

    @overload
    def sample(
        self, n: int, *, as_frame: Literal[False] = ..., random_state: Seed = ...
    ) -> np.ndarray: ...
    @overload
    def sample(
        self, n: int, *, as_frame: Literal[True], random_state: Seed = ...
    ) -> pd.DataFrame: ...
    def sample(self, n: int, *, as_frame: bool = False, random_state: Seed = None) -> Any:
        """Draw synthetic rows from a mixture that is fitted to the sketch.

        Parameters
        ----------
        n : int
            The number of rows.
        as_frame : bool, default False
            Whether to give a frame, with the columns' names and each category as one column.
        random_state : int, Generator or RandomState, optional
            Seeds the random draws.

        Returns
        -------
        ndarray of shape (n, d), or pandas.DataFrame
            Rows in the data's units. Those of a private sketch are private, and within its limits.
        """
        from dask_sketch.solvers.fourier.synthetic import (
            sample,  # slow to import, and seldom needed
        )

        rows = sample(self, check_count("n", n, low=0), np.random.default_rng(random_state))
        return _as_frame(rows, self.features.layout) if as_frame else rows

    def __add__(self, other: Sketch) -> Sketch:
        return merge([self, other]) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, other: Any) -> Sketch:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: Sketch) -> Sketch:
        if not isinstance(other, Sketch):
            return NotImplemented
        _check_alike([self, other])
        if self._noise is not None or other._noise is not None:
            raise ValueError(
                "Privacy noise cannot be subtracted. Merge just the sketches that you want."
            )
        totals = self._totals - other._totals
        least = min(totals.n_rows, totals.mass.to_floats().min(), *totals.weight.to_floats())
        if least < 0 or not self.features._is_possible(totals):
            raise ValueError(
                "That subtracts rows which this sketch does not hold. Subtract only a sketch "
                "that was added to it."
            )
        return Sketch(self.features, totals)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Sketch)
            and self.features == other.features
            and self._totals == other._totals
            and self.privacy == other.privacy
            and self._noise == other._noise
        )

    def __hash__(self) -> int:
        return hash((self.features, self.n_samples))

    def _describe(self) -> dict[str, Any]:
        """Plain facts, for reprs and the command line."""
        features = self.features
        return {
            "kind": features.kind,
            "n_samples": self.n_samples,
            "n_skipped": self.n_skipped,
            "n_columns": features.n_columns,
            "size": features.size,
            "k": features.k,
            "rows_per_feature": round(float(self._rows_per_feature.mean())),
            "fingerprint": features.fingerprint[:8],
            "privacy": self.privacy and self.privacy._describe(),
        }

    @property
    def _status(self) -> str:
        if self.privacy is None:
            return "not private"
        receipt = self.privacy
        status = f"private with {guarantee(receipt.epsilon, receipt.delta)}"
        status += " for each person" * receipt._unit.person
        return status if self._map_is_covered else f"{status} apart from its feature map"

    @property
    def _map_is_covered(self) -> bool:
        """Whether the receipt's guarantee holds for the feature map too."""
        receipt, features = self.privacy, self.features
        return receipt is not None and features.space.public and receipt._covers(features.cost)

    @property
    def _count_is_noisy(self) -> bool:
        if self.privacy is None:
            return self._noise is not None
        return not all(part._count_is_public for part in self.privacy._releases)

    def __repr__(self) -> str:
        return (
            "<Sketch of {about}{n_samples:,} rows × {n_columns:,} columns: {summary} "
            "for k ≤ {k}, map {fingerprint}, {status}>"
        ).format(
            **self._describe(),
            summary=self.features._summary,
            about="about " * self._count_is_noisy,
            status=self._status,
        )

    def _repr_html_(self) -> str:
        facts, layout, receipt = self._describe(), self.features.layout, self.privacy
        masked = layout.size - facts["n_columns"] if layout else 0
        rows = f"{'about ' * self._count_is_noisy}{facts['n_samples']:,}"
        table = {
            "Rows": rows + (f", and {facts['n_skipped']:,} skipped" if facts["n_skipped"] else ""),
            "Rows along": ", ".join(layout.sample_dims) or None if layout else None,
            "Columns": f"{facts['n_columns']:,}" + (f", and {masked:,} masked" if masked else ""),
            "Named": html.column_names(layout) or None,
            "Features": f"{self.features._summary.removesuffix(' features')}, for k ≤ {facts['k']}",
            "Rows per feature": f"{facts['rows_per_feature']:,}",
            "Feature map": facts["fingerprint"],
        }
        details = receipt._html_details() if receipt else ""
        return html.card("Sketch", self._status, html.facts(table), details)

    def _to_record(self) -> Record:
        # `values` is there for people who open the file with xarray; `load` uses the totals.
        attrs: dict[str, Any] = {"origin": self._origin}
        if self._noise is not None:
            attrs["noise"] = asdict(self._noise)
        if self.privacy is not None:
            attrs["privacy"] = self.privacy._describe()
        later = None if self._provisional is None else self._provisional.to_record()
        return (
            Record("sketch", attrs, {"values": self.values})
            .with_part("features", self.features._to_record())
            .with_part("totals", self._totals.to_record())
            .with_part("provisional", later)
        )

    @staticmethod
    def _from_record(record: Record) -> Sketch:
        features = FeatureMap._from_record(record.part("features"))
        totals = Totals.from_record(record.part("totals"))
        attrs = record.attrs
        receipt = Receipt._from_description(attrs["privacy"]) if "privacy" in attrs else None
        noise = Noise(**attrs["noise"]) if receipt or "noise" in attrs else None
        later = Totals.from_record(record.part("provisional")) if "provisional" in attrs else None
        result = Sketch(features, totals, receipt, attrs["origin"], noise, later)
        if result.values.shape != (features.size,):
            raise ValueError("the sums do not fit the feature map")
        return result


def _as_frame(rows: np.ndarray, layout: Layout | None) -> pd.DataFrame:
    """`rows` under the columns' names, if they have any, with each category's label."""
    import pandas as pd  # slow to import

    if layout is None or (names := layout.column_names) is None:
        return pd.DataFrame(rows)
    frame = pd.DataFrame(
        rows, columns=names if layout.keep is None else np.array(names)[layout.keep]
    )
    for one in layout.categories:
        if one.features[0] in frame:
            codes = frame[one.features].to_numpy().argmax(axis=1)
            place = frame.columns.get_loc(one.features[0])
            frame = frame.drop(columns=one.features)
            frame.insert(place, one.name, pd.Categorical.from_codes(codes, list(one.labels)))
    return frame


def _check_same_map(first: Sketch, second: Sketch) -> None:
    for item in (first, second):
        if not isinstance(item, Sketch):
            raise TypeError(
                f"Expected a Sketch, not {type(item).__name__}. Sketch or load it first."
            )
    if first.features != second.features:
        raise ValueError(
            f"The sketches have different feature maps: {first.features} and {second.features}. "
            "Make one with the other's map: sketch(data, features=other.features), or --features."
        )


def _check_alike(sketches: list[Sketch]) -> None:
    """Refuse sketches with different feature maps, and warn of rows in different units."""
    for other in sketches:
        _check_same_map(sketches[0], other)
    _check_units(sketches)


def _check_units(sketches: list[Sketch]) -> None:
    first, *others = (item.features.layout for item in sketches)
    for layout in others:
        if first is not None and layout is not None:
            first.check_units(layout.units)
            first = layout.with_units(first.units)  # what either states


def _have_own_cells(parts: list[Any]) -> bool:
    """Whether these are private sketches of cells, which do not all have one map."""
    if not all(isinstance(part, Sketch) for part in parts):
        return False
    return can_unite(parts) and any(part.features != parts[0].features for part in parts)


def _united(parts: list[Sketch], disjoint: bool) -> Sketch:
    """The sketch that has all the cells of these private sketches."""
    union = unite(parts)
    _check_units(parts)
    receipts = [(part.privacy, part.features.cost) for part in parts if part.privacy is not None]
    receipt = combine_with_own_maps(receipts, disjoint)
    # The new map is made from the noisy sums too, so whoever reuses it pays for the whole merge.
    cost = MapCost(receipt.epsilon, receipt.delta, *receipt._unit, union.features.fingerprint)
    space = replace(union.features.space, public=all(part._map_is_covered for part in parts))
    features = replace(union.features, space=space, cost=cost)
    return Sketch(features, union.totals, receipt, _noise=union.noise)


def merge(*sketches: Sketch | Iterable[Sketch], disjoint: bool = False) -> Sketch:
    """The sketch of all the rows of these sketches.

    Private sketches are weighed by their noise, and their ε and δ add up. A merge with a sketch
    that is not private is not private. Private sketches of `kind="cells"` need no common feature
    map: if each holder found its own cells, the result has them all.

    Parameters
    ----------
    *sketches : Sketch or iterable of Sketch
        Sketches with the same `features`, one by one or as a list. Scans that were made with
        `like=` are added too, and give a `Scan`.
    disjoint : bool, default False
        Declares that no person was in the data given to two of the private releases, in any group
        of `by`. The guarantee is then the weakest one among them.

    Returns
    -------
    Sketch
        Their sum.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.random.default_rng(0).normal(size=(900, 3))
    >>> parts = dsk.sketch(rows, k=2, by=np.arange(900) % 3)
    >>> dsk.merge(parts.values()).n_samples
    900
    """
    if not isinstance(disjoint, bool | np.bool_):
        raise TypeError(f"disjoint must be True or False, not {disjoint!r}.")
    parts: list[Any] = []
    for item in sketches:
        parts += list(item) if isinstance(item, Iterable) and not isinstance(item, str) else [item]
    if not parts:
        raise ValueError("There is nothing to merge. Pass at least one sketch.")
    if all(hasattr(part, "_rows_to_map") for part in parts):  # scans, which lie above this room
        return sum(parts[1:], parts[0])
    if _have_own_cells(parts):
        return _united(parts, disjoint)
    _check_alike(parts)
    # Equal maps may differ in whether they know their cost, if one came from an older file.
    features = next((p.features for p in parts if p.features.cost), parts[0].features)
    noisy = [part for part in parts if part._noise is not None]
    exact = [part._totals for part in parts if part._noise is None]
    if not noisy:
        return Sketch(features, sum(exact[1:], exact[0]))

    receipts = [part.privacy for part in parts if part.privacy is not None]
    receipt = combine(receipts, disjoint, features.cost) if len(receipts) == len(parts) else None
    if receipts and receipt is None:
        warn("This merge is not private: it includes a sketch that was made without privacy.")
    if exact and (rest := Sketch(features, sum(exact[1:], exact[0])))._totals.effective_rows:
        noisy.append(rest)
    if len(noisy) == 1:
        return Sketch(features, noisy[0]._totals, receipt, _noise=noisy[0]._noise)
    totals, noise = pool(*zip(*((p._totals, p.values, p._error()) for p in noisy), strict=True))
    return Sketch(features, totals, receipt, _noise=noise)
