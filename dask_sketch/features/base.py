"""What every feature map offers, and what the solvers may ask of a sketch."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from dask_sketch import limits
from dask_sketch.features.frozen import Frozen
from dask_sketch.features.layout import Layout
from dask_sketch.features.pooling import Noise
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot, Space
from dask_sketch.features.totals import Moments, Totals
from dask_sketch.kernels.csr import Matrix
from dask_sketch.store import Record, kinds
from dask_sketch.store.saveable import Saveable

NO_ROWS = "The sketch holds no rows. Add a sketch of some data to it."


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


def class_of(kind: str) -> type[FeatureMap]:
    """The feature map that makes sketches of this kind."""
    return kinds.class_of(f"features:{kind}")


@dataclass(frozen=True)
class Request:
    """What the user asked of a new feature map. None and "auto" leave the choice to it."""

    kind: str = "fourier"
    k: int = 10
    size: int | None = None
    operator: str = "auto"
    radii: str = "auto"
    standardize: bool = False
    gamma: float | None = None
    column_weights: np.ndarray | None = None  # by which a Nyström sketch aims its probes


@dataclass(frozen=True, eq=False, repr=False)
class FeatureMap(Frozen, Saveable):
    """A fixed function Φ of a row. Sketches merge only if they share one."""

    space: Space
    layout: Layout | None
    k: int  # the largest model order that it was made for
    cost: MapCost | None = field(default=None, kw_only=True)  # if a private release fitted it

    # The traits of a kind. The rest of the package asks for these, and not for the kind's name.
    _options: ClassVar[tuple[str, ...]] = ()  # the optional arguments of `sketch` that it uses
    _max_k: ClassVar[int] = limits.MAX_ORDER
    _max_size: ClassVar[int] = limits.MAX_SIZE
    _has_sinusoids: ClassVar[bool] = False  # its values sample the characteristic function
    _has_cells: ClassVar[bool] = False  # its values are sums over the cells of a partition
    _takes_gaps: ClassVar[bool] = False  # a row with gaps counts for the values that it has
    _kind_for_gaps: ClassVar[str | None] = None  # what missing="available" turns this kind into
    _wants_tall_blocks: ClassVar[bool] = False  # each block has a high fixed cost
    # None only for a kind whose sensitivity is derived in privacy/sensitivity.py.
    _privacy_refusal: ClassVar[str | None] = (
        "This kind of sketch has no proven sensitivity, so it cannot be made private."
    )

    @classmethod
    @abstractmethod
    def _design(cls, request: Request, pilot: Pilot, rng: np.random.Generator) -> FeatureMap:
        """A map suited to data like `pilot`, with no layout."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """The `kind` of sketch that it makes."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of features, m."""

    @property
    def _category_blocks(self) -> tuple[slice, ...]:
        """The one-hot columns of each declared category."""
        return () if self.layout is None else self.layout.category_blocks

    @abstractmethod
    def transform(self, X: Any) -> np.ndarray:
        """Apply Φ to each row.

        Parameters
        ----------
        X : array of shape (n, d)
            Rows in memory.

        Returns
        -------
        ndarray of shape (n, m)
            The features.
        """

    @abstractmethod
    def _accumulate(
        self, rows: Matrix, weights: np.ndarray | None, keys: np.ndarray, sampling: Sampling
    ) -> Totals:
        """The totals of real `rows`, of which there may be none.

        They are a NumPy array, or a CSR array, which is made dense a slice at a time.
        Rows that are not finite are skipped and counted. `weights` are finite and not negative.
        `keys` holds a uint64 for each row, which alone decides the features drawn for it.
        """

    def _accumulate_groups(
        self,
        rows: Matrix,
        weights: np.ndarray | None,
        keys: np.ndarray,
        sampling: Sampling,
        starts: np.ndarray,
    ) -> Totals:
        """`_accumulate` for each group, joined. Group g is `rows[starts[g]:starts[g + 1]]`."""
        found = []
        for start, stop in itertools.pairwise(starts):
            own = None if weights is None else weights[start:stop]
            found.append(self._accumulate(rows[start:stop], own, keys[start:stop], sampling))
        return Totals.joined(found)

    @abstractmethod
    def _values(self, totals: Totals) -> np.ndarray:
        """The mean of Φ."""

    @abstractmethod
    def _own_record(self) -> Record:
        """What the subclass adds."""

    @classmethod
    @abstractmethod
    def _own_fields(cls, record: Record) -> dict[str, Any]:
        """The subclass's constructor arguments, from `_own_record`."""

    @classmethod
    def _pilot_rows(cls, request: Request, n_columns: int) -> int:
        """How many rows `_design` wants, if that is more than a pilot usually has."""
        return 0

    def _is_possible(self, totals: Totals) -> bool:
        """False if no rows could give these totals, which a subtraction left."""
        return True

    @property
    def _summary(self) -> str:
        return f"{self.size:,} {self.kind} features"

    def _auto_subsample(self, n_rows: float) -> int | None:
        """Features for each row that leave each feature enough of `n_rows` rows."""
        return None

    def _share_computed(self, sampling: Sampling) -> float:
        """The chance that `sampling` computes a given feature of a row."""
        return 1.0

    @property
    def _needs_every_column(self) -> bool:
        """Whether a column matters however small it is, and so must not be rounded away."""
        return self.space.standardized

    def _misled(self, pilot: Pilot, totals: Totals) -> bool:
        """Whether the rows behind `totals` are so unlike `pilot` that the map should be redone."""
        moments = totals.moments(self.space)
        if moments is None:
            return False
        expected = float(np.sum(pilot.variance / self.space.scale**2))
        found = float(np.sum(moments.variance / self.space.scale**2))
        return not expected / 4 <= found <= expected * 4

    def _falls_short(self, pilot: Pilot, whole: Pilot, in_memory: bool) -> bool:
        """Whether a map made for `pilot` misses structure that `whole`, from every chunk, shows."""
        return False

    @property
    def _sees_outliers(self) -> bool:
        """Whether it has low frequencies, which show a few far rows unless those are skipped."""
        return False

    @property
    def _working_unit(self) -> np.ndarray:
        """The length, in each column, of the unit step in which the map computes."""
        return self.space.scale

    @property
    def center(self) -> np.ndarray:
        """The point subtracted from each row, shape (d,)."""
        return self.space.center

    @property
    def n_columns(self) -> int:
        """The length of a row, d."""
        return self.space.n_columns

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the map's arrays and labels."""
        record = self._to_record()
        record.attrs.pop("cost", None)  # older files of the same map have none
        for key in [key for key in record.arrays if key.startswith("layout.")]:
            del record.arrays[key]
        layout = self.layout.for_fingerprint().to_record() if self.layout else None
        return record.with_part("layout", layout).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FeatureMap) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.fingerprint[:8]}: {self.n_columns:,} columns to "
            f"{self._summary}, for k ≤ {self.k}>"
        )

    def _check_rows(self, X: Any) -> np.ndarray:
        X = X if self.layout is None else self.layout.in_order(X)
        rows = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
        if rows.dtype.kind not in "biuf":
            raise TypeError(f"Rows must hold real numbers, not {rows.dtype}. Convert them first.")
        if rows.ndim != 2 or rows.shape[1] != self.n_columns:
            raise ValueError(f"Expected rows of shape (n, {self.n_columns}), not {rows.shape}.")
        return rows

    def _to_record(self) -> Record:
        own = self._own_record()
        cost = {} if self.cost is None else {"cost": asdict(self.cost)}
        return (
            Record(f"features:{self.kind}", {**own.attrs, **cost, "k": self.k}, own.arrays)
            .with_part("space", self.space.to_record())
            .with_part("layout", self.layout.to_record() if self.layout else None)
        )

    @classmethod
    def _variant(cls, record: Record) -> type[FeatureMap]:
        """The class that wrote `record`, where two make sketches of one kind."""
        return cls

    @staticmethod
    def _from_record(record: Record) -> FeatureMap:
        cls = class_of(record.kind.removeprefix("features:"))._variant(record)
        space = Space.from_record(record.part("space"))
        layout = Layout.from_record(record.part("layout")) if "layout" in record.attrs else None
        cost = MapCost(**record.attrs["cost"]) if "cost" in record.attrs else None
        return cls(space, layout, record.attrs["k"], cost=cost, **cls._own_fields(record))


class Sketched(Protocol):
    """A map and its sums. `Sketch` calls the decoders, so they know it by this alone."""

    @property
    def features(self) -> FeatureMap: ...
    @property
    def values(self) -> np.ndarray: ...
    @property
    def n_samples(self) -> int: ...
    @property
    def privacy(self) -> Any: ...
    @property
    def _totals(self) -> Totals: ...
    @property
    def _moments(self) -> Moments | None: ...
    @property
    def _noise(self) -> Noise | None: ...
    @property
    def _noise_variance(self) -> float: ...
    @property
    def _rows_per_feature(self) -> np.ndarray: ...
    def _characteristic(self, task: str = ...) -> tuple[np.ndarray, np.ndarray]: ...
