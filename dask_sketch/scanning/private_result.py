"""`PrivateScan`: a scan that holds noisy sums, and no rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.core import html
from dask_sketch.core.receipt import MEANS, Receipt, guarantee
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import warn
from dask_sketch.features.layout import Layout
from dask_sketch.privacy.noisy_columns import NoisyColumns
from dask_sketch.scanning import labelling, records
from dask_sketch.scanning.quantiles import bin_edges, checked_levels
from dask_sketch.scanning.result import Scan
from dask_sketch.scanning.sample import GROUP
from dask_sketch.sources import coordinates
from dask_sketch.sources.columns import listed
from dask_sketch.store import Record

_KINDS = "cells", "covariance", "fourier"
_COUNTS = "count", "missing", "nonzero"
_MOST_SHOWN = 40  # columns, and groups, in a report
_FEWEST_WHOLE = 0.8  # the share of the rows that a model may be of, without a warning


class PrivateScan(Scan):
    """What `scan(privacy=)` gives. Its answers have standard errors, and cost nothing more."""

    _columns: NoisyColumns
    _sketches: dict[str, Sketch]  # by kind, each of all the groups together
    _receipt: Receipt
    _groups: Sequence[Hashable] | None  # the public list, in the order of the sums

    def __init__(
        self,
        columns: NoisyColumns,
        sketches: dict[str, Sketch],
        receipt: Receipt,
        groups: Sequence[Hashable] | None,
        by: str | None,
    ) -> None:
        vars(self).update(_columns=columns, _sketches=sketches, _receipt=receipt)
        vars(self).update(_groups=groups, _by=by)

    def _refuse(self) -> NoReturn:
        raise ValueError(
            "This needs real rows, and a private scan holds none. It has describe, quantile, "
            "histogram and counts; KMeans, GaussianMixture and PCA fit on it; and "
            "scan.sketch.sample(n) gives synthetic rows."
        )

    # Whatever needs an exact scan's parts asks for one of these first.
    _design = _contents = _extent = property(_refuse)  # type: ignore[assignment]

    @property
    def privacy(self) -> Receipt:
        """The guarantee, and each step's share of the budget."""
        return self._receipt

    @property
    def k(self) -> int:
        """The most clusters or components that the scan was made for."""
        return self._sketches["cells"].features.k

    @property
    def n_samples(self) -> int:
        """An estimate of the number of rows, with or without gaps; with weights, of their total."""
        return max(round(float(self._columns.n_rows.value.sum())), 0)

    @property
    def fraction(self) -> float:
        """The share of the chunks that were read, which is all of them."""
        return 1.0

    @property
    def sketch(self) -> Sketch:
        """A private, standardized Fourier sketch of the rows without gaps."""
        return self._sketches["fourier"]

    @property
    def _layout(self) -> Layout | None:
        return self.sketch.features.layout

    def _sketch_for_model(self, kind: str) -> Sketch:
        """The sketch of this kind, after any warning about the rows that it lacks."""
        whole = float(self.sketch._totals.weight.to_floats()[0])
        missing = self._columns.describe()
        most = missing["missing"].sum(axis=0) - 4 * missing["missing_error"].sum(axis=0)
        if whole < _FEWEST_WHOLE * self.n_samples and most.max() > 0:
            warn(
                f"A model of a private scan is of the rows without gaps, which are only about "
                f"{whole / self.n_samples:.0%} of them. Scan without the columns that have most "
                "gaps, or fill those with a public value."
            )
        return self._sketches[kind]

    def _finished(self, result: Any) -> Any:
        """A labelled result, with its groups in sorted order or with no such dimension."""
        result = result.assign_attrs(privacy=self._coverage)
        if self._groups is None:
            return result.isel({GROUP: 0}, drop=True)
        result = result.assign_coords({GROUP: labelling.as_array(self._groups)})
        return result.isel({GROUP: self._sorted_places})

    @property
    def _sorted_places(self) -> list[int]:
        groups = list(self._groups or ())
        return [groups.index(label) for label in labelling.in_order(groups)]

    def describe(self) -> xr.Dataset:
        """Estimate the counts, the mean and the deviation of each column.

        Returns
        -------
        xarray.Dataset
            `count`, `missing`, `nonzero`, `mean` and `std`, each with a standard error such as
            `mean_error`. `min` and `max` are NaN. Values were clipped to `clip_low` and
            `clip_high` for the mean. With weights, every count is a total weight.
        """
        found = self._columns.describe()
        variables: dict[Any, Any] = {}
        found["min"] = found["max"] = np.full(found["mean"].shape, np.nan)
        for name, values in found.items():
            units = not name.startswith(_COUNTS)
            values = values.astype(np.int64) if name in _COUNTS else values
            variables |= coordinates.variables_of(values, self._layout, (GROUP,), name, units=units)
        for note in self._seen_clipping():
            warn(note)
        return self._finished(xr.Dataset(variables))

    @property
    def notes(self) -> list[str]:
        """Sentences on the columns whose values were clipped inside the bounds, or may be."""
        notes = self._seen_clipping()
        if narrowed := [one.column for one in self._receipt.narrowed if one.purpose == MEANS]:
            notes.append(
                f"The bounds of {listed(narrowed)} were narrowed to the ranges on the receipt. "
                "Remote values that are too few to show through the noise were clipped for the "
                "means and models, and no error shows that."
            )
        return notes

    def _seen_clipping(self) -> list[str]:
        """A sentence on any columns that plainly have values past the range of their mean."""
        if not (clipped := self._columns.clipped_places()):
            return []
        names = labelling.column_names(self._layout, self._columns.n_columns)[clipped]
        return [
            f"Some values of {listed(names)} lie far from the rest, and were clipped for the "
            "mean, whose error does not show that. Scan with bounds that fit these columns."
        ]

    def _lines(self) -> list[dict[str, Any]]:
        """The main estimates and their errors, for each of the first columns in each group."""
        columns, found, lines = self._columns, self._columns.describe(), []
        names = labelling.column_names(self._layout, columns.n_columns)[:_MOST_SHOWN]
        medians = [columns.distribution(at).quantiles(np.array([0.5])) for at in range(len(names))]
        for group in self._sorted_places[:_MOST_SHOWN] or [0]:
            for at, name in enumerate(names):
                line: dict[str, Any] = {"name": str(name)}
                if self._groups is not None:
                    line["group"] = str(self._groups[group])
                for key in ("count", "mean", "std"):
                    line |= {k: found[k][group, at].item() for k in (key, f"{key}_error")}
                line["count"] = int(line["count"])
                line["median"], line["median_error"] = (a[0, group].item() for a in medians[at])
                lines.append(line)
        return lines

    def _repr_html_(self) -> str:
        lines, keys = self._lines(), ["count", "mean", "std", "median"]
        labels = [key for key in ("group", "name") if key in lines[0]]
        cells = [
            [line[key] for key in labels]
            + [f"{line[key]:,.6g} ± {2 * line[f'{key}_error']:,.3g}" for key in keys]
            for line in lines
        ]
        return html.card(
            "Scan",
            repr(self).removeprefix("<Scan of ").removesuffix(">"),
            html.section("Columns", html.table(labels + keys, cells), "± two standard errors"),
            *(html.section("Note", "", note) for note in self.notes),
            html.section("Receipt", self._receipt._html_details()),
        )

    def quantile(self, q: float | Sequence[float]) -> xr.DataArray | xr.Dataset:
        """Estimate quantiles of each column, leaving out the gaps.

        Parameters
        ----------
        q : float or sequence of float
            The levels, from 0 to 1. Those two are extremes, and give NaN.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            As for an exact scan, but the coordinate `error` is a standard error.
        """
        levels, columns = checked_levels(q), self._columns
        each = [
            columns.distribution(at).quantiles(levels.ravel()) for at in range(columns.n_columns)
        ]
        values, errors = np.stack(each, axis=-1)
        extreme = np.isin(levels.ravel(), (0, 1))
        values[extreme] = errors[extreme] = np.nan
        return self._labelled_quantiles(levels, values, errors, (GROUP,))

    def histogram(
        self, column: Hashable | Mapping[str, Any], bins: int | Sequence[float] = 32
    ) -> xr.DataArray:
        """Estimate the counts of one column's values in bins.

        Parameters
        ----------
        column : name, int or dict
            A column's name or place, or a grid cell's coordinates.
        bins : int or sequence of float, default 32
            How many bins to lay over where nearly all the values lie, or their edges.

        Returns
        -------
        xarray.DataArray
            As for an exact scan, with each count's standard error as the coordinate `error`.
        """
        if isinstance(column, str) and column in self._categories:
            raise ValueError(f"Column {column!r} holds text. Use counts({column!r}).")
        place = labelling.place_of(column, self._layout, self._columns.n_columns)
        found = self._columns.distribution(place)
        low, high = found.span + np.array([0.5, -0.5]) * found.is_whole
        edges = bin_edges(bins, low, high, found.is_whole)
        counts, errors = found.histogram(edges)
        result = labelling.binned(counts, edges, (GROUP,))
        return self._finished(result.assign_coords(error=(result.dims, errors)))

    def counts(self, column: str) -> pd.Series:
        """Estimate the counts of a column's declared categories.

        Parameters
        ----------
        column : str
            A name in `categories`.

        Returns
        -------
        pandas.Series
            In the declared order, and then "other". Under `by`, the index is the group and then
            the value. Its `attrs` have the `missing` ones, and each count's standard `error`.
        """
        if column not in self._categories:
            raise ValueError(
                f"{column!r} is not among the declared categories (there is "
                f"{listed(list(self._categories)) or 'none'}). Which values occur is a fact "
                f"about the rows, so list them: scan(data, categories={{{column!r}: [...]}})."
            )
        counts, errors = self._columns.category(list(self._categories).index(column))
        groups = None if self._groups is None else labelling.in_order(self._groups)
        counts = counts if groups is None else counts[self._sorted_places]
        category = self._categories[column]
        return labelling.category_counts(category, counts, groups, float(errors[0, 0]))

    def __add__(self, other: Scan) -> Scan:
        if not isinstance(other, Scan):
            return NotImplemented
        raise ValueError(
            "Private scans do not add, as each lays out its own bins. Pool their describe() by "
            "count, or make private sketches with one feature map, and merge those."
        )

    def __radd__(self, other: Any) -> Scan:
        return self + other if isinstance(other, Scan) else super().__radd__(other)

    @property
    def _coverage(self) -> str:
        receipt = self._receipt
        return f"private with {guarantee(receipt.epsilon, receipt.delta)} for {receipt.unit}"

    def __repr__(self) -> str:
        columns = self._columns
        error = 2 * columns.n_rows.error * len(columns.n_rows.value) ** 0.5
        words = f"{self.n_samples:,} ± {error:,.0f} rows × {columns.n_columns:,} columns"
        if self._groups is not None:
            words += f", in {len(self._groups):,} groups"
        return f"<Scan of {words}, for k ≤ {self.k}; {self._coverage}; holds no rows>"

    def _to_record(self) -> Record:
        columns = self._columns
        record = Record("private-scan", {"by": self._by})
        record = record.with_part("design", Record("design", {}, columns.design))
        record = record.with_part("sums", Record("sums", {"noises": columns.noises}, columns.sums))
        if self._groups is not None:
            record = record.with_part("groups", records.labels_record(self._groups))
        for kind, sketch in self._sketches.items():
            record = record.with_part(kind, sketch._to_record())
        return record

    @classmethod
    def _from_record(cls, record: Record) -> PrivateScan:
        sketches = {kind: Sketch._from_record(record.part(kind)) for kind in _KINDS}
        features, receipt = sketches["fourier"].features, sketches["fourier"].privacy
        groups = records.label_list(record.part("groups")) if "groups" in record.attrs else None
        blocks = features.layout.category_blocks if features.layout else ()
        sums = record.part("sums")
        columns = NoisyColumns(
            blocks, record.part("design").arrays, sums.arrays, sums.attrs["noises"]
        )
        if receipt is None:
            raise ValueError("the receipt is missing")
        if columns.describe()["mean"].shape != (len(groups or [None]), features.n_columns):
            raise ValueError("the sums do not fit the groups and the columns")
        return cls(columns, sketches, receipt, groups, record.attrs["by"])
