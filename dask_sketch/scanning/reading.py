"""The pass of a scan: what it measures with, its reducers, and the check of its pilot."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from dask_sketch import engine
from dask_sketch.clustering.centers import Centers
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.reducers import Pass, Reducer, Summaries
from dask_sketch.errors import warn
from dask_sketch.features.base import FeatureMap, Request
from dask_sketch.features.covariance import PROBES_PER_COMPONENT, WHOLE_UP_TO, whole_size
from dask_sketch.features.layout import Layout
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot
from dask_sketch.rows.blocks import Rows, kept
from dask_sketch.sampling import pilot
from dask_sketch.sampling.coreset import Coreset, Plan
from dask_sketch.sampling.drawing import place_anchors, sample_bytes
from dask_sketch.scanning import sample
from dask_sketch.scanning.buckets import Buckets
from dask_sketch.scanning.columns import ColumnReducer, ColumnStats
from dask_sketch.scanning.texts import TextReducer
from dask_sketch.sketching import adapting, evidence, passes
from dask_sketch.sketching.options import LARGEST_LIGHT_ORDER, light_sampling
from dask_sketch.sketching.passes import SketchReducer, SpotReducer

_log = logging.getLogger("dask_sketch")

_MOST_ANCHORS = 16  # enough to tell far rows from near ones. More would cost most of a read
_MOST_SUMS = 2**22  # of the sketch for PCA, once the columns are too many for the whole covariance
# Past this many columns, the sketches and the anchors are halved or less, to leave a worker room.
_VERY_WIDE = 2**15
_FOURIER_ROWS = 2**17  # rows that the light Fourier sketch is computed from
# It computes this many features for each row of the data, and in all from the least to the most.
_FOURIER_PER_ROW, _LEAST_FOURIER, _MOST_FOURIER = 4, 2**25, 2**28


@dataclass(frozen=True, eq=False)
class Design:
    """What a scan measures with. Scans add only if they share one."""

    k: int
    buckets: Buckets  # for all the columns. The rest is for those in use
    anchors: Centers
    means: np.ndarray
    usual_square: float  # the mean squared distance from an anchor
    row_width: float  # about how many values a row stores
    maps: dict[str, FeatureMap]  # "fourier", "covariance", and "pairwise" if rows have gaps

    @property
    def layout(self) -> Layout | None:
        return self.maps["covariance"].layout

    @property
    def keep(self) -> np.ndarray | None:
        """Which columns are in use, if some are masked."""
        return None if self.layout is None else self.layout.keep

    @property
    def sample_limits(self) -> tuple[int, int]:
        return sample.sample_limits(self.k, self.row_width)


@dataclass(frozen=True, eq=False)
class Contents:
    """What a scan found."""

    columns: ColumnStats
    texts: Summaries  # the `TextCounts` of each text column
    sample: Coreset
    sketches: dict[str, Sketch]  # named as the design's maps are


@dataclass(frozen=True)
class Expected:
    """What the rows that are about to be read should add up to. Zero stands for unknown."""

    n_rows: float
    mass: np.ndarray  # the weight in each anchor's cell
    loss: float


@dataclass(frozen=True)
class Selection:
    """The rows to read: all of them, or those in `chunks`."""

    rows: Rows
    n_chunks: int
    chunks: list[int] | None = None

    @classmethod
    def of(cls, rows: Rows, fraction: float, rng: np.random.Generator) -> Selection:
        """`fraction` of the chunks, and at least two: one at random from each of equal runs."""
        total = engine.count_chunks(rows.unmasked)
        count = max(round(fraction * total), 2)
        if count >= total:
            return cls(rows, total)
        edges = np.rint(np.linspace(0, total, count + 1)).astype(np.int64)
        return cls(rows, total, rng.integers(edges[:-1], edges[1:]).tolist())

    @property
    def n_read(self) -> int:
        return self.n_chunks if self.chunks is None else len(self.chunks)

    @property
    def fraction(self) -> float:
        return self.n_read / self.n_chunks


def _covariance_request(kind: str, k: int, n_columns: int, budget: int) -> Request:
    """The whole covariance if it is small enough, and else as many probes as `budget` allows."""
    width = 2 * n_columns if kind == "pairwise" else n_columns
    if width <= WHOLE_UP_TO:
        return Request(kind, min(k, n_columns), whole_size(n_columns))
    # Probes are most of a wide scan's work, and k = 1 is for those who want only the description.
    wanted = PROBES_PER_COMPONENT if k == 1 else max(PROBES_PER_COMPONENT * k, 64)
    probes = int(np.clip(budget // width, 1, wanted))
    return Request(kind, min(k, probes), probes * n_columns)


def _designed(
    rows: Rows,
    first: Pilot,
    seen: pilot.Sample,
    k: int,
    expected: Expected,
    rng: np.random.Generator,
) -> tuple[Design, Expected]:
    """A design for rows like `first`, which is `seen` with the gaps filled, and what to expect."""
    values, d = seen.stacked(rows.unmasked.n_columns)[0], rows.n_columns
    in_use = values if rows.keep is None else kept(values, rows.keep)
    counts = evidence.count_values(in_use)
    # Rows that have no value at all are no reason to sum each pair of columns apart.
    has_gaps = counts.min() < first.rows.shape[0]
    kinds = ["covariance", "pairwise"] if has_gaps else ["covariance"]
    n_sums, order, n_anchors = _MOST_SUMS, LARGEST_LIGHT_ORDER, _MOST_ANCHORS
    if d > _VERY_WIDE and not first.is_sparse:
        n_sums, order, n_anchors = n_sums // 2, 32, n_anchors // 4
    requests = [_covariance_request(kind, k, d, n_sums // len(kinds)) for kind in kinds]
    requests.append(Request("fourier", min(k, order)))
    maps = {wanted.kind: adapting.design(wanted, rows, first, rng) for wanted in requests}
    start = Centers(first.mean[None], sample.metric_factors(first))
    count, weight = min(k, n_anchors), float(expected.mass.sum())
    anchors, mass, loss = place_anchors(first, start, count, weight, rng)
    width = max(first.rows.size / first.rows.shape[0], 1)
    design = Design(
        k, Buckets.around(values), anchors, first.mean, loss / (weight or 1), width, maps
    )
    return design, Expected(expected.n_rows, np.pad(mass, (0, len(sample.FAR_CELLS))), loss)


def _reducers(
    design: Design, selection: Selection, expected: Expected, seed: int, checks_pilot: bool
) -> dict[str, Reducer]:
    rows, n_rows = selection.rows, max(expected.n_rows, 1)
    size, most_whole = design.sample_limits
    is_small = rows.n_rows is not None and n_rows <= most_whole
    plan = Plan(np.inf if is_small else size, seed, expected.mass, expected.loss)
    n_bytes = sample_bytes(n_rows if is_small else size, design.row_width)
    reducers: dict[str, Reducer] = {
        "scan": ColumnReducer(design.buckets, selection.fraction),
        "texts": TextReducer(),
        "sample": sample.LabelledSampleReducer(
            design.anchors, plan, design.means, design.usual_square, n_bytes
        ),
    }
    for name, features in design.maps.items():
        reducers[name] = SketchReducer(features, Sampling(), by_group=False)

    # The last sketch of second moments uses the most rows, so the pilot is checked against it.
    name = _checked_sketch(design)
    share = checks_pilot * pilot.sample_size(rows.unmasked.n_columns) / n_rows
    most = math.inf if rows.n_rows else share * n_rows
    reducers[name] = SketchReducer(
        design.maps[name], Sampling(), "skip", share, most, checks_rounding=True, by_group=False
    )
    share = min(_FOURIER_ROWS / n_rows, 1.0)
    least = _LEAST_FOURIER * max(selection.fraction, 1 / 8)  # a partial scan should be quick
    work = min(max(_FOURIER_PER_ROW * n_rows, least), _MOST_FOURIER)
    sampling = light_sampling(design.maps["fourier"], share * n_rows, work)
    reducers["fourier"] = SketchReducer(
        design.maps["fourier"], sampling, by_group=False, row_share=share
    )
    if selection.chunks is None:
        reducers["spots"] = SpotReducer.of(rows)
        if rows.n_rows is None:
            reducers["lengths"] = sample.LengthReducer()
    return reducers


def count_rows(rows: Rows) -> float:
    """How many rows there are. Where chunk lengths are unknown, a pilot estimates it."""
    return rows.n_covered or pilot.look(rows.unmasked, keep_blocks=False).n_rows


def _checked_sketch(design: Design) -> str:
    return "pairwise" if "pairwise" in design.maps else "covariance"


def read(
    design: Design,
    selection: Selection,
    expected: Expected,
    seed: int,
    *,
    first_look: pilot.Look | None = None,
) -> Summaries:
    """One pass. `first_look` is the pilot that `design` came from, if it is yet to be checked."""
    rows = selection.rows
    has_masked = rows.unmasked.n_columns > design.maps["covariance"].n_columns
    reducers = _reducers(design, selection, expected, seed, first_look is not None)
    reading = Pass(reducers, design.keep if has_masked else None)
    if selection.chunks is not None:
        return reading.run_on_chunks(rows, selection.chunks, "scanning")
    return reading.run(rows, "scanning", first_look.blocks if first_look else None)


def read_anew(selection: Selection, k: int, rng: np.random.Generator) -> tuple[Design, Summaries]:
    """A design from a pilot, and its pass. A pilot that hid or blurred columns costs another."""
    rows, seed = selection.rows, int(rng.integers(2**63))
    # Beside the summaries of very wide rows, a worker has no room for the pilot's blocks.
    keeps = selection.chunks is None and rows.unmasked.n_columns <= _VERY_WIDE
    look = pilot.look(rows.unmasked, keep_blocks=keeps, among=selection.chunks)
    rows, first = adapting.first_pilot(rows, look.sample, "available", mask=True)
    share = selection.fraction
    expected = Expected(look.n_rows * share, np.array([look.weight * share]), 0.0)
    design, expected = _designed(rows, first, look.sample, k, expected, rng)
    found = read(design, selection, expected, seed, first_look=look)

    name = _checked_sketch(design)
    tally, features = found[name], design.maps[name]
    if tally.unmasked:
        rows, first = adapting.unmasked_pilot(rows, tally, "available")
    elif evidence.blurred_columns(features.space, tally.overall, tally.rounded_off).size:
        first = adapting.Review(features, first, tally, "available").whole
    else:
        return design, found
    _log.info("The pilot was unlike the rest of the data. Scanning again to suit all of it.")
    weight = found["scan"].pooled().values.weight.max()
    expected = Expected(tally.n_rows, np.array([weight]), 0.0)
    design, expected = _designed(rows, first, tally.sample, k, expected, rng)
    return design, read(design, selection, expected, seed)


def contents_of(design: Design, rows: Rows, found: Summaries) -> Contents:
    """What one pass found, after any warnings about it."""
    name = _checked_sketch(design)
    passes.warn_unmasked(found[name])
    adapting.warn_blurred_columns(design.maps[name], found[name])
    stats = found["scan"]
    if rows.groups is not None and None in stats.labels:
        count = stats.group_sizes[stats.labels.index(None)]
        warn(f"{count:,} rows have no label in by, so they are in none of the groups.")
    totals = {name: found[name].overall for name in design.maps}
    # The Fourier features saw a weighted share of the rows, and stand for all of them.
    totals["fourier"] = replace(totals["fourier"], counts=totals["covariance"].counts)
    sketches = {name: Sketch(design.maps[name], totals[name]) for name in design.maps}
    rows_sample = sample.located(found["sample"], rows, found.get("lengths"))
    return Contents(stats, found["texts"], rows_sample, sketches)
