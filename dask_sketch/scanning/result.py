"""`Scan`: what one read gathered, and the questions that it answers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.clustering.points import Points
from dask_sketch.clustering.search import scaled
from dask_sketch.core.receipt import Receipt
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.reducers import Summaries
from dask_sketch.errors import check_choice, check_count, warn
from dask_sketch.features.categories import Category
from dask_sketch.features.layout import Layout
from dask_sketch.rows.blocks import Rows
from dask_sketch.sampling.coreset import Candidates
from dask_sketch.scanning import labelling, picking, reading, records, sample
from dask_sketch.scanning.columns import MISSING, NONZERO, ColumnStats, group_codes
from dask_sketch.scanning.contents import Contents, Design, Extent
from dask_sketch.scanning.notes import notes_on, suspect_fills
from dask_sketch.scanning.overview import Overview
from dask_sketch.scanning.quantiles import Distributions, bin_edges, checked_levels
from dask_sketch.scanning.reading import Selection
from dask_sketch.scanning.sample import GROUP
from dask_sketch.sketching.options import generator
from dask_sketch.sources import coordinates, origin
from dask_sketch.sources.columns import listed
from dask_sketch.store import Record
from dask_sketch.store.saveable import Saveable
from dask_sketch.typing import Seed

if TYPE_CHECKING:
    from dask_sketch.scanning.drift import Drift


_WIDEST_UNIT = 4  # times the scale of a column's buckets, which comes from medians


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Saveable):
    """What one read of some data gathered. Make one with `scan` or `load`.

    It describes each column, and holds a weighted sample of real rows and what PCA needs. Models
    fit on it with no further read. Scans that were made with `like=` add with `+`.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.arange(12.0).reshape(6, 2)
    >>> first = dsk.scan(rows[:4])
    >>> both = first + dsk.scan(rows[4:], like=first)
    >>> both.quantile(0.5).values.tolist()
    [5.0, 6.0]
    """

    _design: Design
    _contents: Contents
    _extent: Extent
    _by: str | None = None  # the name that `by` gave, or "" if it was an array
    _origin: dict[str, Any] | None = None  # what was read, for `update`
    _settled: Scan | None = None  # without the rows that `update` is to read again

    @classmethod
    def _of(cls, design: Design, selection: Selection, found: Summaries, by: str | None) -> Scan:
        """From one pass over `selection`."""
        rows, contents = selection.rows, reading.contents_of(design, selection.rows, found)
        n_rows = rows.n_covered or sum(length for _, length in found.get("lengths", ()))
        extent = Extent(n_rows, selection.n_read, selection.n_chunks)
        read_from = origin.describe(replace(rows, groups=None), None, "")
        if read_from and "spots" in found:
            read_from = origin.with_spots(read_from, found["spots"], list(found["spots"].of))
        else:
            read_from = None
        by = None if rows.groups is None else by or ""
        return cls(design, contents, extent, by, read_from)

    @property
    def k(self) -> int:
        """The most clusters or components that the scan was made for."""
        return self._design.k

    @property
    def n_samples(self) -> int:
        """The number of rows that were scanned, with or without gaps."""
        return int(self._contents.columns.group_sizes.sum())

    @property
    def fraction(self) -> float:
        """The share of the chunks that were read. Below 1, the scan is partial."""
        return self._extent.chunks_read / self._extent.n_chunks

    @property
    def sketch(self) -> Sketch:
        """A Fourier sketch of the rows without gaps. It is the part that holds no rows."""
        return self._model_sketches["fourier"]

    @property
    def _model_sketches(self) -> dict[str, Sketch]:
        if not self.k:
            raise ValueError(
                "This scan was made with k=0, so it only describes the data, and has no sketch for "
                "a model. Scan again with k as large as the model's, or fit the data itself."
            )
        return self._contents.sketches

    @property
    def privacy(self) -> Receipt | None:
        """The guarantee of a private scan."""
        return None

    @property
    def _layout(self) -> Layout | None:
        return self._design.layout

    @property
    def _categories(self) -> dict[str, Category]:
        return {one.name: one for one in self._layout.categories} if self._layout else {}

    @cached_property
    def _stats(self) -> ColumnStats:
        """The groups that results show, in their order."""
        stats = self._contents.columns
        if self._by is None:
            return stats
        return stats.arranged(labelling.in_order([one for one in stats.labels if one is not None]))

    @cached_property
    def _drawn(self) -> tuple[Candidates, bool]:
        """The sampled rows with the weights that they stand for, and whether they are all."""
        return self._contents.sample.drawn()

    @cached_property
    def _groups_of_sample(self) -> np.ndarray:
        """Each sampled row's place among the groups of `_stats`, or −1."""
        drawn = self._drawn[0]
        codes, labels = group_codes(drawn.labels.get(GROUP), len(drawn.weights))
        places = {label: place for place, label in enumerate(self._stats.labels)}
        return np.array([places.get(label, -1) for label in labels], np.int64)[codes]

    def _distributions(self, *, pooled: bool = False) -> Distributions:
        """Of the columns in use: for each group, or if `pooled` for all the rows together."""
        drawn, is_complete = self._drawn
        stats = self._contents.columns.pooled() if pooled else self._stats
        groups = np.zeros(len(drawn.weights), np.int64) if pooled else self._groups_of_sample
        in_use = stats.selected(self._design.keep)
        return Distributions(in_use, drawn.rows, drawn.weights, groups, is_complete)

    def _points(self, chosen: np.ndarray | slice = slice(None), *, robust: bool = False) -> Points:
        """Sampled rows with their gaps filled, in the units that tell far rows from near ones.

        Wild values swell a column's deviation, and so hide themselves. `robust` units bound that.
        """
        drawn, design, factors = self._drawn[0], self._design, self._design.anchors.factors
        if robust and factors is not None:
            scales = design.buckets.scale[slice(None) if design.keep is None else design.keep]
            factors = np.maximum(factors, 1 / (_WIDEST_UNIT * scales))
        rows = sample.filled(drawn.rows[chosen], design.means)
        return Points(scaled(rows, factors), drawn.weights[chosen])

    @property
    def _group_dims(self) -> tuple[str, ...]:
        return () if self._by is None else (GROUP,)

    def _on_group_dims(self, by_group: np.ndarray, axis: int = 0) -> np.ndarray:
        """An array with an `axis` of groups. Without `by` that has one entry, and is dropped."""
        return by_group.squeeze(axis) if self._by is None else by_group

    def _finished(self, result: Any) -> Any:
        """A labelled result with the groups' labels, and with a note if it is not exact."""
        if self._by is not None:
            result = result.assign_coords({GROUP: labelling.as_array(self._stats.labels)})
        if self.fraction < 1:
            result = result.assign_attrs(partial=self._coverage, fraction=self.fraction)
        if self._extent.is_estimate:
            result = result.assign_attrs(estimate=self._coverage)
        return result

    def describe(self) -> xr.Dataset:
        """Count and summarise the values of each column, or of each grid cell.

        NaN and infinity count as missing. Weights apply to `mean` and `std`, and not to the counts.

        Returns
        -------
        xarray.Dataset
            `count`, `missing`, `nonzero`, `mean`, `std` (which divides by n), `min` and `max`, on
            the data's coordinates. Under `by`, the dimension `group` comes first. A partial scan
            adds `mean_error`, the standard error of `mean`.
        """
        every_column = None if self._layout is None else replace(self._layout, keep=None)
        variables: dict[str, xr.DataArray] = {}
        for name, by_group in self._stats.described(with_errors=self.fraction < 1).items():
            values, has_units = self._on_group_dims(by_group), by_group.dtype.kind == "f"
            variables |= coordinates.variables_of(
                values, every_column, self._group_dims, name, units=has_units
            )
        return self._finished(xr.Dataset(variables))

    def quantile(self, q: float | Sequence[float]) -> xr.DataArray | xr.Dataset:
        """Estimate quantiles of each column, or of each grid cell, leaving out the gaps.

        Parameters
        ----------
        q : float or sequence of float
            The levels, from 0 to 1.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Laid out as `describe` is, after the dimension `quantile` if `q` is a sequence. The
            true quantile is no farther away than the coordinate `error`. Data of several
            variables gives a `Dataset`.
        """
        levels = checked_levels(q)
        found = self._distributions().quantiles(levels.ravel())
        if found.rough.any():
            warn(
                f"{found.rough.sum():,} of these {found.rough.size:,} quantiles lie in wide "
                "buckets, and are rough: see the coordinate `error`. For finer ones, scan fewer "
                "groups or columns."
            )
        values, errors = self._on_group_dims(found.values, 1), self._on_group_dims(found.errors, 1)
        return self._labelled_quantiles(levels, values, errors, self._group_dims)

    def _labelled_quantiles(
        self, levels: np.ndarray, values: np.ndarray, errors: np.ndarray, dims: tuple[str, ...]
    ) -> xr.DataArray | xr.Dataset:
        """From arrays whose axes are the levels, then `dims`, and then the columns."""
        result = labelling.with_errors(values, errors, self._layout, ("quantile", *dims))
        result = self._finished(result).assign_coords(quantile=levels.ravel())
        return result if levels.ndim else result.isel(quantile=0)

    def histogram(
        self, column: Hashable | Mapping[str, Any], bins: int | Sequence[float] = 32
    ) -> xr.DataArray:
        """Count the values of one column in bins.

        Parameters
        ----------
        column : name, int or dict
            A column's name or place, or a grid cell's coordinates, as in `{"lat": 50, "lon": 0}`.
        bins : int or sequence of float, default 32
            How many bins to lay from the least value to the greatest, or their edges. A column of
            a few whole numbers gets a bin for each.

        Returns
        -------
        xarray.DataArray
            Counts, or weights, along `bin`, with the edges `left` and `right`. Under `by`, the
            dimension `group` comes first. Counts near an edge are estimates.
        """
        distributions = self._distributions()
        stats, place = distributions.stats, self._place_of(column)
        if not stats.count[:, place].any():
            raise ValueError(f"Column {column!r} holds no values. Choose another.")
        low, high = stats.low[:, place].min(), stats.high[:, place].max()
        edges = bin_edges(bins, low, high, distributions.are_whole[place])
        counts = self._on_group_dims(distributions.histogram(place, edges))
        return self._finished(labelling.binned(counts, edges, self._group_dims))

    def _place_of(self, column: Hashable | Mapping[str, Any]) -> int:
        """Where a column is among those in use."""
        if isinstance(column, str) and (
            column in self._contents.texts or column in self._categories
        ):
            raise ValueError(f"Column {column!r} holds text. Use counts({column!r}).")
        keep = self._design.keep
        place = labelling.place_of(column, self._design.layout, len(self._design.buckets.center))
        if keep is not None and not keep[place]:
            raise ValueError(f"Column {column!r} holds no values. Choose another.")
        return place if keep is None else int(keep[:place].sum())

    def counts(self, column: str) -> pd.Series:
        """Count the frequent values of a text column.

        Parameters
        ----------
        column : str
            The column's name.

        Returns
        -------
        pandas.Series
            Counts of rows, the largest first. Under `by`, the index is the group and then the
            value. Its `attrs` have the number of `distinct` values (under `by`, a dict by group),
            the `missing` ones, and the `error`: the most that a count may lack. That is zero for
            up to 16,384 distinct values; past those, rare values are dropped. Declared categories
            come in their own order, and then "other".
        """
        texts, groups = self._contents.texts, None if self._by is None else self._stats.labels
        if (category := self._categories.get(column)) is not None:
            names = labelling.column_names(self._layout, 0)
            counts = self._stats.counts[:, names.get_indexer(category.features)]
            table = np.column_stack([counts[..., NONZERO], counts[:, 0, MISSING]])
            return labelling.category_counts(category, table, groups, 0)
        if column not in texts:
            raise ValueError(
                f"{column!r} is not a text column (there is {listed(list(texts)) or 'none'}). For "
                "numbers, use histogram."
            )
        return texts[column].as_series(column, groups)

    def rows(
        self,
        n: int,
        how: Literal["uniform", "diverse", "odd"] = "uniform",
        *,
        random_state: Seed = 0,
    ) -> xr.DataArray:
        """Pick real rows from the scan's sample.

        Parameters
        ----------
        n : int
            How many.
        how : {"uniform", "diverse", "odd"}, default "uniform"
            "uniform" gives every row the same chance. "diverse" spreads the rows out, so that rare
            groups are among them. "odd" gives those farthest from typical rows, the oddest first.
        random_state : int, Generator or RandomState, default 0
            Seeds the choice.

        Returns
        -------
        xarray.DataArray
            Along the dimension `row`, with the rows' labels and two more coordinates: `position`
            in the data, and `weight`, which is how much of the data each row stands for.
        """
        n, rng = check_count("n", n), generator(random_state)
        check_choice("how", how, ("uniform", "diverse", "odd"))
        drawn, is_complete = self._drawn
        if n > (held := len(drawn.weights)):
            remedy = "" if is_complete else ", or scan with a larger k, which keeps more"
            raise ValueError(f"The scan holds {held:,} rows, not {n:,}. Ask for fewer{remedy}.")
        if how == "uniform":
            chosen, weights = picking.uniform(drawn.weights, n, rng)
        elif how == "diverse":
            chosen, weights = picking.diverse(self._points(), n, rng)
        else:
            chosen, weights = picking.odd(self._points(robust=True), n, rng)
        return labelling.rows_array(drawn.take(chosen), weights, self._design.layout)

    def compare(self, other: Scan | None = None) -> Drift:
        """Test whether the data has changed, and find where.

        Parameters
        ----------
        other : Scan, optional
            A scan of the same columns. Without one, each group of `by` is compared with the rest.

        Returns
        -------
        Drift
            Its `p_value` is for the hypothesis that all the rows are independent draws from one
            distribution. Its frames `columns`, `clusters` and `groups` list what changed most.

        Examples
        --------
        >>> import numpy as np, dask_sketch as dsk
        >>> rows = np.random.default_rng(0).normal(size=(2000, 3))
        >>> drift = dsk.scan(rows[:1000]).compare(dsk.scan(rows[1000:] + [0, 0, 1]))
        >>> drift.p_value < 1e-6, int(drift.columns.index[0])
        (True, 2)
        """
        from dask_sketch.scanning import drift  # which builds on this class

        return drift.between_groups(self) if other is None else drift.between_scans(self, other)

    def _rows_to_map(self, like: Layout | None) -> Rows:
        """The sampled rows, for transformers, which may not import this class and so call this."""
        from dask_sketch.scanning import fitting  # which builds on this class

        return fitting.rows_to_map(self, like)

    def __add__(self, other: Scan) -> Scan:
        if not isinstance(other, Scan):
            return NotImplemented
        design, mine, theirs = self._design, self._contents, other._contents
        if not design.same_as(other._design):
            raise ValueError(
                "These scans measured in different ways, so they cannot be added. Make one like "
                "the other: scan(data, like=first)."
            )
        if (self._by is None) != (other._by is None) or mine.texts.keys() != theirs.texts.keys():
            raise ValueError(
                "These scans differ in their text columns, or only one has groups. Scan both "
                "with the same columns, and both with by= or both without."
            )
        contents = mine.followed_by(theirs, self._extent.n_rows, design)
        return Scan(design, contents, self._extent + other._extent, self._by)

    def __radd__(self, other: Any) -> Scan:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        raise TypeError("This needs rows, and was given a Scan. Pass the data, or scan.rows(n).")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the saved record, so that it stays readable when classes change."""
        return {"record": self._to_record()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self._from_record(state["record"])))

    @property
    def _coverage(self) -> str:
        """What was read, in words."""
        extent = self._extent
        if extent.is_estimate:
            return f"estimated from {len(self._drawn[0].weights):,} sampled rows"
        if self.fraction < 1:
            return f"partial: {extent.chunks_read:,} of {extent.n_chunks:,} chunks were read"
        return "complete"

    def __repr__(self) -> str:
        n_columns, n_texts = len(self._design.buckets.center), len(self._contents.texts)
        words = f"{self.n_samples:,} rows × {n_columns:,} columns"
        if n_texts:
            words += f" and {n_texts:,} of text"
        if self._by is not None:
            words += f", in {len(self._stats.labels):,} groups"
        held = len(self._drawn[0].weights)
        purpose = f"for k ≤ {self.k}" if self.k else "for no models"
        return f"<Scan of {words}, {purpose}; {self._coverage}; holds {held:,} real rows>"

    @property
    def notes(self) -> list[str]:
        """Sentences on suspect fill values, row numbers, dominant or constant columns, and gaps."""
        view = Overview(self)
        return notes_on(view, suspect_fills(view))

    def _repr_html_(self) -> str:
        from dask_sketch.scanning import report  # which imports matplotlib

        return report.card(self)

    def _to_record(self) -> Record:
        attrs = {"extent": vars(self._extent), "by": self._by, "origin": self._origin}
        record = records.to_record(self._design, self._contents, attrs)
        return record.with_part("settled", self._settled._to_record() if self._settled else None)

    @classmethod
    def _from_record(cls, record: Record) -> Scan:
        attrs = record.attrs
        settled = cls._from_record(record.part("settled")) if "settled" in attrs else None
        design, contents = records.from_record(record)
        return cls(
            design, contents, Extent(**attrs["extent"]), attrs["by"], attrs["origin"], settled
        )
