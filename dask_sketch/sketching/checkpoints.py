"""Saving a long run's progress, and resuming it."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch import engine, store
from dask_sketch.engine.pilot import Sample
from dask_sketch.features.totals import Totals
from dask_sketch.options import Options
from dask_sketch.sketching import passes
from dask_sketch.sketching.passes import Summarise, Tally
from dask_sketch.sketching.plain import sketch_plainly
from dask_sketch.sources.origin import describe
from dask_sketch.sources.rows import Rows
from dask_sketch.store import Record
from dask_sketch.store.locations import PathLike, resolve, shown

_FIRST_STAGE = 4  # chunks; stages then grow until one takes about `_STAGE_SECONDS`
_STAGE_SECONDS = 60.0
_FEWEST_STAGES = 16


def _to_record(key: str, done: int, tally: Tally, n_columns: int) -> Record:
    rows, weights = tally.sample.stacked(n_columns)
    attrs = {
        "key": key,
        "done": done,
        "labels": list(tally.groups),
        "n_unlabelled": tally.n_unlabelled,
        "unmasked": sorted(tally.unmasked),
    }
    arrays = {"rows": rows, "weights": weights}
    if scipy.sparse.issparse(rows):
        attrs["n_columns"] = n_columns
        arrays |= {"rows": rows.data, "columns": rows.indices, "starts": rows.indptr}
    record = Record("pass", attrs, arrays)
    for index, totals in enumerate(tally.groups.values()):
        record = record.with_part(f"group{index}", totals.to_record())
    return record


def _to_tally(record: Record) -> Tally:
    labels = enumerate(record.attrs["labels"])
    groups = {label: Totals.from_record(record.part(f"group{index}")) for index, label in labels}
    rows, weights = record.arrays["rows"], record.arrays["weights"]
    if "starts" in record.arrays:
        parts = rows, record.arrays["columns"], record.arrays["starts"]
        rows = scipy.sparse.csr_array(parts, shape=(len(weights), record.attrs["n_columns"]))
    unmasked = frozenset(record.attrs.get("unmasked", ()))
    return Tally(groups, Sample([rows], [weights]), record.attrs["n_unlabelled"], unmasked)


class _Checkpoint:
    """The generator's state, which gives the same feature map again, and each pass so far."""

    def __init__(self, path: PathLike, options: Options) -> None:
        self.path, self.passes_begun = path, 0
        state = options.rng.bit_generator.state
        if state["bit_generator"] != "PCG64":
            state = np.random.PCG64(options.rng.integers(2**63)).state
        self.record = Record("checkpoint", {"rng": state})
        if store.is_saved(path):
            self.record = store.read(path)
        if self.record.kind != "checkpoint" or "pass0" not in self.record.attrs:
            store.check_target(path, overwrite=False)
        self.rng = np.random.Generator(np.random.PCG64())
        self.rng.bit_generator.state = self.record.attrs["rng"]

    def run(self, rows: Rows, summarise: Summarise, held: dict[int, Any]) -> Tally:
        name, self.passes_begun = f"pass{self.passes_begun}", self.passes_begun + 1
        facts = {
            "features": summarise.features.fingerprint,
            "sampling": repr(summarise.sampling),
            "missing": summarise.missing,
            "chunks": [[str(length) for length in chunks] for chunks in rows.chunks],
            "origin": describe(replace(rows, groups=None), None, ""),
            "grouped": rows.groups is not None,
        }
        key, done, tally = Record("key", facts).digest(), 0, Tally()
        if name in self.record.attrs:
            saved = self.record.part(name)
            if saved.attrs["key"] != key:
                raise ValueError(
                    f"The checkpoint {shown(self.path)} is from other data, chunks or settings. "
                    "Repeat the call that made it, or remove it to start again."
                )
            done, tally = saved.attrs["done"], _to_tally(saved)
        parts, step = passes.tallies(rows, summarise, held=held), _FIRST_STAGE
        while done < len(parts):
            started, stop = time.monotonic(), min(done + step, len(parts))
            label = f"sketching chunks {done + 1:,} to {stop:,} of {len(parts):,}"
            stage = engine.tree(parts[done:stop], name="sketch")
            tally, done = tally + engine.compute(stage, label, local=rows.in_memory), stop
            self.record = self.record.with_part(name, _to_record(key, done, tally, rows.n_columns))
            store.write(self.record, self.path, overwrite=True)
            if time.monotonic() - started < _STAGE_SECONDS / 2:
                step = max(min(4 * step, len(parts) // _FEWEST_STAGES), _FIRST_STAGE)
        return summarise.finished(tally)


def sketch_resumably(rows: Rows, options: Options, path: PathLike, privacy: Any) -> Any:
    """The sketch of `rows`, with progress saved at `path`, which is removed at the end."""
    if privacy is not None:
        raise ValueError(
            "A checkpoint holds exact sums, so it cannot be used with privacy. Leave it out."
        )
    if options.lazy:
        raise ValueError("checkpoint needs compute=True, as the driver saves between stages.")
    if rows.groups is not None and rows.groups.dtype.kind in "mMSV":
        raise ValueError("With a checkpoint, by must hold numbers or text. Convert the labels.")
    checkpoint = _Checkpoint(path, options)
    result = sketch_plainly(rows, replace(options, rng=checkpoint.rng), checkpoint.run)
    fs, root = resolve(path)
    fs.rm(root, recursive=True)
    return result
