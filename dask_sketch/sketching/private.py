"""Sketching with privacy: refusals, a paid survey, one pass, and the release on the driver."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import dask
import numpy as np
import pandas as pd

from dask_sketch import engine
from dask_sketch.engine.capping import UnstableOrderError
from dask_sketch.errors import warn_unused
from dask_sketch.features.layout import Layout
from dask_sketch.io.inputs import matched_points
from dask_sketch.privacy.release import Release
from dask_sketch.privacy.terms import LabelledSide, NotSaved, Privacy
from dask_sketch.rows.blocks import Rows
from dask_sketch.rows.partitions import in_step
from dask_sketch.sketching.gathering import Gather, Gathered, Selection
from dask_sketch.sketching.options import Options
from dask_sketch.sketching.persons import capped
from dask_sketch.sketching.surveying import SurveyedRows


def sketch_privately(rows: Rows, options: Options, privacy: Privacy) -> Any:
    """The private sketch of `rows`; lazy if `options` says so, though a survey is read at once."""
    if options.missing == "raise":
        raise ValueError(
            'missing="raise" would tell whether any row has a gap, which privacy forbids. Leave '
            "it out: such rows are skipped in silence."
        )
    privacy = terms_for(rows, privacy)
    blocks = () if rows.layout is None else rows.layout.category_blocks
    release = Release(privacy, options.request, options.features, rows.n_columns, blocks)
    weighted = rows.weights is not None
    max_weight = privacy.max_weight if weighted else 1.0
    rows = with_cap(rows, privacy, takes_gaps=False)
    pooled = Selection(max_weight, privacy.groups, pooled=True)
    release.adapt(SurveyedRows(rows, pooled, read_guarded), rows.layout, options.rng)
    release.prepare(options.subsample, options.scheme, weighted=weighted, n_rows=rows.n_rows)
    statistics = list(release.statistics.values())
    selection = Selection(max_weight, privacy.groups, row_share=privacy.row_share)
    gather = Gather(release.domain, statistics, selection)
    sums = engine.Reduction(rows, gather, name="sketch", fuse=not options.lazy)
    ticket = _Ticket(release, gather)
    if options.lazy:
        return PendingSketch(sums.lazy(), ticket)
    return ticket.redeem(read_guarded(partial(sums.compute, "sketching")))


def check_affordable(privacy: Any) -> None:
    """Refuse terms that their ledger cannot pay for. Call it before a file of rows is opened."""
    if isinstance(privacy, NotSaved):
        raise privacy.refusal()
    if not isinstance(privacy, Privacy):
        raise TypeError(
            f"privacy must be a Privacy, not {type(privacy).__name__}. Pass, for example, "
            "Privacy(1.0, 1e-6, bounds=(0, 255))."
        )
    if privacy.ledger is not None:
        privacy.ledger._check(privacy._cost, privacy._unit)


def refuse_person() -> NoReturn:
    """The error for `person` without privacy."""
    raise ValueError(
        "person= says whom privacy should hide, and there is no privacy. Pass "
        "privacy=Privacy(..., max_rows=...), or leave person out."
    )


def terms_for(rows: Rows, privacy: Privacy) -> Privacy:
    """`privacy`, if it suits `rows` and can be paid for, with its bounds in the columns' order."""
    check_affordable(privacy)
    if privacy.max_weight is not None and rows.weights is None:
        warn_unused(["max_weight"], "without weights")
    _check(rows, privacy)
    if rows.layout is not None and rows.layout.category_blocks:
        return _with_category_bounds(privacy, rows.layout)
    return _matched_bounds(privacy, rows.layout)


def _ordered(side: Any, layout: Layout) -> Any:
    if not isinstance(side, LabelledSide):
        return side
    labelled = side.labelled
    row = labelled.to_frame().T if isinstance(labelled, pd.Series) else labelled.expand_dims("_row")
    return np.ravel(matched_points(row, layout, "bounds"))


def _matched_bounds(privacy: Privacy, layout: Layout | None) -> Privacy:
    """`privacy`, with any series or `DataArray` among its bounds matched to `layout` by name."""
    if layout is None or not any(isinstance(side, LabelledSide) for side in privacy.bounds or ()):
        return privacy
    return privacy._with(bounds=[_ordered(side, layout) for side in privacy.bounds])


def _with_category_bounds(privacy: Privacy, layout: Layout) -> Privacy:
    """`privacy`, whose bounds are for the columns of numbers, with 0 and 1 for the categories."""
    if privacy.norm is not None:
        raise ValueError("norm would shorten the categories too. With categories, pass bounds.")
    names = layout.kept_names
    places = np.delete(np.arange(len(names)), np.r_[layout.category_blocks])
    box = np.outer([0.0, 1.0], np.ones(len(names)))
    if len(places):
        if privacy.bounds is None:
            return privacy
        numbers = Layout.of_table([names[place] for place in places])
        for side, given in zip(box, _matched_bounds(privacy, numbers).bounds, strict=True):
            if np.size(given) not in (1, len(places), len(names)):
                raise ValueError(
                    f"bounds has {np.size(given)} values a side, and there are {len(places)} "
                    "columns of numbers. Pass one number, or one for each. Categories need none."
                )
            side[places] = np.take(given, places) if np.size(given) == len(names) else given
    return privacy._with(bounds=box)


def with_cap(rows: Rows, privacy: Privacy, *, takes_gaps: bool) -> Rows:
    """`rows`, with no more of each person than `privacy` allows."""
    if privacy.max_rows is None:
        return rows
    return read_guarded(partial(capped, rows, privacy.max_rows, privacy.groups, takes_gaps))


def _check(rows: Rows, privacy: Privacy) -> None:
    in_step(rows.arrays, strict=True)  # a row with another's label would escape its person's cap
    if rows.weights is not None and privacy.max_weight is None:
        raise ValueError(
            "Private weights need a public bound. Pass Privacy(..., max_weight=...), to which "
            "larger weights are clipped."
        )
    if rows.groups is not None and privacy.groups is None:
        raise ValueError(
            "Which labels occur in `by` is a fact about the rows. Pass the public list of groups "
            'as Privacy(..., groups=["a", "b"]).'
        )
    if rows.groups is None and privacy.groups is not None:
        raise ValueError("Privacy lists groups, but there is no `by`. Pass both, or neither.")
    if rows.persons is not None and privacy.max_rows is None:
        raise ValueError(
            "To hide a person, their rows need a public limit. Pass Privacy(..., max_rows=...), "
            "such as the number that a typical person has."
        )
    if rows.persons is None and privacy.max_rows is not None:
        raise ValueError(
            "Privacy has max_rows, but nothing says whose each row is. Pass person=, a column's "
            "name or a label for each row."
        )


def read_guarded(compute: Callable[[], Any]) -> Any:
    """Run a pass. A reader's own error may quote a row, so only its type gets out."""
    try:
        return compute()
    except UnstableOrderError:
        raise
    except Exception as error:
        name = type(error).__name__
        kind = next((k for k in (OSError, MemoryError) if isinstance(error, k)), ValueError)
    raise kind(  # outside the handler, so that the first error is not chained to it
        f"Reading the data failed with {name}. Nothing was released, and only a finished survey is "
        "charged. The message is withheld, as it may quote rows: to see it, read the data "
        "without privacy."
    )


class _Ticket:
    """The right to make one release. Copies share it, and it does not leave its process."""

    def __init__(self, release: Release, gather: Gather) -> None:
        self.privacy = release.privacy
        self.sketches: list[Any] | None = None
        self.release, self._gather, self._lock = release, gather, threading.Lock()
        self._process = os.getpid()

    def check_process(self) -> None:
        """Refuse a copy made by forking, whose new noise the ledger would take for the same."""
        if self.sketches is None and os.getpid() != self._process:
            raise RuntimeError(
                "A lazy private sketch is released once, by the process that asked for it. Compute "
                "it there, or call sketch() in this one."
            )

    def redeem(self, gathered: Gathered) -> Any:
        """The sketch, or a dict of them by group. Every call gives the first call's."""
        self.check_process()
        labels = self.privacy.groups
        with self._lock:
            if self.sketches is None:
                n_groups = 1 if labels is None else len(labels)
                groups = [self._gather.of_group(gathered, place) for place in range(n_groups)]
                self.sketches = self.release.finish(groups, gathered.n_seen)
        return self.sketches[0] if labels is None else dict(zip(labels, self.sketches, strict=True))

    def __deepcopy__(self, memo: Any) -> _Ticket:
        return self

    def __reduce__(self) -> Any:
        raise TypeError(
            "A lazy private sketch holds the data, and is released on the driver alone, so it "
            "cannot be pickled or sent to a worker. Compute it first."
        )


@dataclass(frozen=True, eq=False, repr=False)
class PendingSketch:
    """A private sketch to be made by `.compute()` or `dask.compute`. It is released only once.

    The last task of a dask collection runs on a worker, where there must be no ledger and no
    noise. So this is a dataclass around one: `dask.compute` computes the fields of a dataclass,
    and calls the class again with their values, on the driver. That call makes the release.
    """

    _sums: Any
    _ticket: _Ticket

    def __new__(cls, _sums: Any = None, _ticket: Any = None) -> Any:
        return _ticket.redeem(_sums) if isinstance(_sums, Gathered) else super().__new__(cls)

    def compute(self, **options: Any) -> Any:
        """The `Sketch`, or with `by` a dict of them. `options` are those of `dask.compute`."""
        if self._ticket.sketches is not None:
            return self._ticket.redeem(Gathered({}))
        self._ticket.check_process()
        self._ticket.release.charge.check()
        return self._ticket.redeem(read_guarded(lambda: dask.compute(self._sums, **options)[0]))

    def __repr__(self) -> str:
        return "<PendingSketch: private; get it with .compute() or dask.compute()>"
