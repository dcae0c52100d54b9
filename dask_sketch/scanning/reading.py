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
from dask_sketch.features.sampling import Sampling
from dask_sketch.features.space import Pilot
from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import Rows, kept
from dask_sketch.sampling import pilot
from dask_sketch.sampling.coreset import Plan
from dask_sketch.sampling.drawing import place_anchors, sample_bytes
from dask_sketch.scanning import sample
from dask_sketch.scanning.buckets import Buckets
from dask_sketch.scanning.columns import ColumnReducer
from dask_sketch.scanning.contents import Contents, Design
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
    wanted = max(PROBES_PER_COMPONENT * k, 64)
    probes = int(np.clip(budget // width, 1, wanted))
    return Request(kind, min(k, probes), probes * n_columns)


def _sketch_requests(
    rows: Rows, first: Pilot, values: Matrix, k: int, is_very_wide: bool
) -> list[Request]:
    """The sketches that models need. `values` are the pilot's rows, gaps and all."""
    counts = evidence.count_values(values if rows.keep is None else kept(values, rows.keep))
    # Rows that have no value at all are no reason to sum each pair of columns apart.
    has_gaps = counts.min() < first.rows.shape[0]
    kinds = ["covariance", "pairwise"] if has_gaps else ["covariance"]
    n_sums, order = (_MOST_SUMS // 2, 32) if is_very_wide else (_MOST_SUMS, LARGEST_LIGHT_ORDER)
    requests = [_covariance_request(one, k, rows.n_columns, n_sums // len(kinds)) for one in kinds]
    return [*requests, Request("fourier", min(k, order))]


def _new_design(
    rows: Rows,
    first: Pilot,
    seen: pilot.Sample,
    k: int,
    expected: Expected,
    rng: np.random.Generator,
) -> tuple[Design, Expected]:
    """A design for rows like the pilot's, and `expected` shared among the cells of its anchors.

    `seen` has the pilot's rows as they were read, and `first` has them with their gaps filled.
    """
    values = seen.stacked(rows.unmasked.n_columns)[0]
    is_very_wide = rows.n_columns > _VERY_WIDE and not first.is_sparse
    requests = _sketch_requests(rows, first, values, k, is_very_wide) if k else []
    maps = {wanted.kind: adapting.design(wanted, rows, first, rng) for wanted in requests}
    n_anchors = _MOST_ANCHORS // 4 if is_very_wide else _MOST_ANCHORS
    start = Centers(first.mean[None], sample.metric_factors(first))
    count, weight = min(max(k, 1), n_anchors), float(expected.mass.sum())
    anchors, mass, loss = place_anchors(first, start, count, weight, rng)
    width = max(first.rows.size / first.rows.shape[0], 1)
    buckets, usual_square = Buckets.around(values), loss / (weight or 1)
    design = Design(k, buckets, anchors, first.mean, usual_square, width, maps, rows.layout)
    return design, Expected(expected.n_rows, np.pad(mass, (0, len(sample.FAR_CELLS))), loss)


def _fourier_reducer(features: FeatureMap, n_rows: float, fraction: float) -> SketchReducer:
    """For `Scan.sketch`, which is kept cheap by computing some features of some of the rows."""
    row_share = min(_FOURIER_ROWS / n_rows, 1.0)
    least = _LEAST_FOURIER * max(fraction, 1 / 8)  # a partial scan should be quick
    n_computed = min(max(_FOURIER_PER_ROW * n_rows, least), _MOST_FOURIER)
    sampling = light_sampling(features, row_share * n_rows, n_computed)
    return SketchReducer(features, sampling, by_group=False, row_share=row_share)


def _reducers(
    design: Design, selection: Selection, expected: Expected, seed: int, checks_pilot: bool
) -> dict[str, Reducer]:
    """All that one pass of a scan gathers, by name."""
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
    if selection.chunks is None:
        reducers["spots"] = SpotReducer.of(rows)
        if rows.n_rows is None:
            reducers["lengths"] = sample.LengthReducer()
    if not design.maps:
        return reducers

    for name, features in design.maps.items():
        reducers[name] = SketchReducer(features, Sampling(), by_group=False)
    reducers["fourier"] = _fourier_reducer(design.maps["fourier"], n_rows, selection.fraction)
    # One sketch also draws a pilot from every block, in case the first pilot was misleading.
    name = _checked_sketch(design)
    share = pilot.sample_size(rows.unmasked.n_columns) / n_rows if checks_pilot else 0.0
    reducers[name] = SketchReducer(
        design.maps[name],
        Sampling(),
        sample_share=share,
        most_sampled=math.inf if rows.n_rows else share * n_rows,
        checks_rounding=True,
        by_group=False,
    )
    return reducers


def _checked_sketch(design: Design) -> str:
    """The sketch of second moments that uses the most rows. The pilot is checked against it."""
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
    has_masked = rows.unmasked.n_columns > len(design.means)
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
    rows, look = look.sized(rows)
    selection = replace(selection, rows=rows)
    # Only the sketches need empty columns to be left out.
    rows, first = adapting.first_pilot(rows, look.sample, "available", mask=k > 0)
    share = selection.fraction
    expected = Expected(look.n_rows * share, np.array([look.weight * share]), 0.0)
    design, expected = _new_design(rows, first, look.sample, k, expected, rng)
    found = read(design, selection, expected, seed, first_look=look)
    if not design.maps:
        return design, found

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
    design, expected = _new_design(rows, first, tally.sample, k, expected, rng)
    return design, read(design, selection, expected, seed)


def read_like(design: Design, earlier: Contents, selection: Selection, seed: int) -> Summaries:
    """A pass with an earlier scan's design. Unweighted rows are expected to be like that scan's."""
    rows, known = selection.rows, earlier.sample
    n_columns, n_earlier = rows.unmasked.n_columns, len(design.buckets.center)
    if n_columns != n_earlier:
        raise ValueError(
            f"The data has {n_columns:,} columns, and the earlier scan has {n_earlier:,}. Pass "
            "the same columns."
        )
    # Where chunk lengths are unknown, a pilot estimates the number of rows.
    n_rows = rows.n_covered or pilot.look(rows.unmasked, keep_blocks=False).n_rows
    n_rows *= selection.fraction
    can_expect = rows.n_rows is not None and rows.weights is None and known.mass.any()
    # Half is expected, so that rows which are tighter than the earlier ones still fill the sample.
    factor = n_rows / known.mass.sum() / 2 if can_expect else 0.0
    return read(design, selection, Expected(n_rows, known.mass * factor, known.loss * factor), seed)


def _sketches_of(design: Design, found: Summaries) -> dict[str, Sketch]:
    name = _checked_sketch(design)
    passes.warn_unmasked(found[name])
    adapting.warn_blurred_columns(design.maps[name], found[name])
    totals = {name: found[name].overall for name in design.maps}
    # The Fourier features saw a weighted share of the rows, and stand for all of them.
    totals["fourier"] = replace(totals["fourier"], counts=totals["covariance"].counts)
    return {name: Sketch(design.maps[name], totals[name]) for name in design.maps}


def contents_of(design: Design, rows: Rows, found: Summaries) -> Contents:
    """What one pass found, after any warnings about it."""
    stats = found["scan"]
    if rows.groups is not None and None in stats.labels:
        count = stats.group_sizes[stats.labels.index(None)]
        warn(f"{count:,} rows have no label in by, so they are in none of the groups.")
    sketches = _sketches_of(design, found) if design.maps else {}
    rows_sample = sample.located(found["sample"], rows, found.get("lengths"))
    return Contents(stats, found["texts"], rows_sample, sketches)
