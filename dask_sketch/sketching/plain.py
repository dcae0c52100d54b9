"""Sketching without privacy: pilot, pass, and a second pass if the pilot misled."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from dask_sketch import engine
from dask_sketch.engine import pilot
from dask_sketch.errors import warn
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.space import Pilot
from dask_sketch.options import Options
from dask_sketch.result import Sketch
from dask_sketch.sketching import adapting, passes
from dask_sketch.sketching.passes import Summarise, Tally
from dask_sketch.sources.origin import describe
from dask_sketch.sources.rows import Rows, kept

_log = logging.getLogger("dask_sketch")

# Runs a pass to its end: (rows, what to do with each chunk, chunks that are already read).
Runner = Callable[[Rows, Summarise, dict[int, Any]], Tally]


def run_pass(rows: Rows, summarise: Summarise, held: dict[int, Any]) -> Tally:
    """The whole pass as one graph."""
    lazy = engine.tree(passes.tallies(rows, summarise, held=held), name="sketch")
    return summarise.finished(engine.compute(lazy, "sketching", local=rows.in_memory))


def finish(features: FeatureMap, origin: dict[str, Any] | None, result: Tally) -> Any:
    """The sketch, or a dict of them by group label."""
    passes.report(result)
    if None in result.groups:
        return Sketch(features, result.groups[None], _origin=origin)
    try:
        labels = sorted(result.groups)
    except TypeError:
        labels = list(result.groups)
    return {label: Sketch(features, result.groups[label]) for label in labels}


def _finish_lazily(summarise: Summarise, origin: Any, first: Pilot | None, result: Tally) -> Any:
    features, result = summarise.features, summarise.finished(result)
    if first is not None and result.groups and features._misled(first, result.overall):
        warn(
            "The pilot was unlike the rest of the data, so this sketch is at the wrong scale. "
            "Sketch with compute=True, which corrects that."
        )
    return finish(features, origin, result)


def sketch_plainly(
    rows: Rows, options: Options, run: Runner = run_pass, *, rescale: bool = True
) -> Any:
    """The sketch of `rows`; lazy if `options` says so, though a pilot is read at once.

    `run` is called again if the pilot misled. Without `rescale`, only a wrong mask counts as that.
    """
    if rows.n_rows == 0:
        raise ValueError("There are no rows to sketch: the data is empty. Check the selection.")
    features, first, n_rows, held = options.features, None, float(rows.n_rows or 0), {}
    if features is None or (rows.n_rows is None and options.subsample == "auto"):
        look = pilot.look(rows, keep_blocks=not options.lazy)
        n_rows, held = look.n_rows, look.blocks
    if features is None:
        rows, first = adapting.first_pilot(rows, look.sample, options.missing)
        features = adapting.design(options.request, rows, first, options.rng)
    origin = describe(rows, options.subsample, options.scheme)

    def summarise(features: FeatureMap, share: float = 0.0) -> Summarise:
        # Nothing tells how small the smallest group is, so "auto" computes every feature.
        sampling = options.sampling(features, n_rows if rows.groups is None else 0)
        return Summarise(features, sampling, options.missing, share)

    if options.lazy:
        lazy = engine.tree(passes.tallies(rows, summarise(features), fuse=False), name="sketch")
        return engine.then(
            partial(_finish_lazily, summarise(features), origin, first), lazy, name="sketch-end"
        )
    share = pilot.sample_size(rows.n_columns) / max(n_rows, 1) if first else 0.0
    result = run(rows.unmasked, summarise(features, share), held)
    if rows.keep is not None:
        parts = [kept(part, rows.keep) for part in result.sample.rows]
        result = replace(result, sample=replace(result.sample, rows=parts))
    if rescale and first and (better := adapting.better_pilot(features, rows, first, result)):
        _log.info("The pilot was unlike the rest of the data. Sketching again at the right scale.")
        features = adapting.design(options.request, rows, better, options.rng)
        result = run(rows.unmasked, summarise(features), held)
    return finish(features, origin, result)
