"""Saving a long run's progress, and resuming it."""

from __future__ import annotations

import time
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch import engine, store
from dask_sketch.engine.reducers import Pass, Summaries, WeightRange
from dask_sketch.features.groups import GroupTotals
from dask_sketch.features.totals import Totals
from dask_sketch.rows import spot_checks
from dask_sketch.rows.blocks import Block, ChunkCounts, Rows
from dask_sketch.sampling.pilot import Sample
from dask_sketch.sketching.options import Options
from dask_sketch.sketching.passes import SketchReducer, Tally
from dask_sketch.sketching.plain import sketch_plainly
from dask_sketch.sources.origin import describe
from dask_sketch.store import Record
from dask_sketch.store.locations import PathLike, resolve, shown

_FIRST_STAGE = 4  # blocks or more; stages then grow until one takes about `_STAGE_SECONDS`
_STAGE_SECONDS = 60.0  # the most work that a crash loses, and long beside a save
_FEWEST_STAGES = 16  # so that a short run can be resumed too


def _to_record(found: Summaries, n_columns: int, **attrs: Any) -> Record:
    tally = found["sketch"]
    rows, weights = tally.sample.stacked(n_columns)
    attrs |= {
        "labels": list(tally.groups),
        "n_unlabelled": tally.n_unlabelled,
        "unmasked": sorted(tally.unmasked),
        "weight_range": astuple(found["weights"]),
        "chunks": astuple(found["chunks"]),
        "hashes": [(spot_checks.to_json(spot), str(n)) for spot, n in found["spots"].of.items()],
    }
    arrays = {"rows": rows, "weights": weights}
    if np.ndim(tally.rounded_off):
        arrays["rounded_off"] = tally.rounded_off
    if scipy.sparse.issparse(rows):
        attrs["n_columns"] = n_columns
        arrays |= {"rows": rows.data, "columns": rows.indices, "starts": rows.indptr}
    record = Record("pass", attrs, arrays)
    for index, totals in enumerate(tally.groups.values()):
        record = record.with_part(f"group{index}", totals.to_record())
    return record


def _to_summaries(record: Record) -> Summaries:
    labels = enumerate(record.attrs["labels"])
    groups = {label: Totals.from_record(record.part(f"group{index}")) for index, label in labels}
    rows, weights = record.arrays["rows"], record.arrays["weights"]
    if "starts" in record.arrays:
        parts = rows, record.arrays["columns"], record.arrays["starts"]
        rows = scipy.sparse.csr_array(parts, shape=(len(weights), record.attrs["n_columns"]))
    unmasked = frozenset(record.attrs.get("unmasked", ()))
    sample = Sample([rows], [weights])
    tally = Tally(GroupTotals.of(groups), sample, record.attrs["n_unlabelled"], unmasked)
    tally = replace(tally, rounded_off=record.arrays.get("rounded_off", 0.0))
    hashes = spot_checks.Hashes(
        {spot_checks.from_json(spot): int(n) for spot, n in record.attrs["hashes"]}
    )
    weight_range = WeightRange(*record.attrs.get("weight_range", ()))
    chunks = ChunkCounts(*record.attrs["chunks"])
    return Summaries(sketch=tally, spots=hashes, chunks=chunks, weights=weight_range)


_Marked = tuple[Summaries, int, int]  # with a hash of their first block, and of their last


def _marked(reading: Pass, block: Block) -> _Marked:
    mark = spot_checks.hash_block(block)
    return reading(block), mark, mark


def _merge(first: _Marked, second: _Marked) -> _Marked:
    return first[0] + second[0], first[1], second[2]


def _listed_hash(block: Block) -> list[str]:
    return [str(spot_checks.hash_block(block))]


def _are_same(rows: Rows, marks: list[tuple[int, str]], held: dict[int, Any]) -> bool:
    """Whether some of the blocks that `marks` numbers still have those hashes."""
    marks = spot_checks.spread(marks, max(spot_checks.count_looks(marks[-1][0] + 1) - 1, 2))
    hashing = engine.Reduction(rows, _listed_hash, name="spot-check", held=held, quiet=True)
    parts = [hashing.lazy(range(number, number + 1)) for number, _ in marks]
    found = engine.compute(engine.tree(parts, name="spot-check"), "checking", local=rows.in_memory)
    return found == [mark for _, mark in marks]


def _sketching(reading: Pass) -> SketchReducer:
    sketching = reading.reducers["sketch"]
    assert isinstance(sketching, SketchReducer)
    return sketching


def _with_a_block_for_each_row(reading: Pass) -> Pass:
    sketching = _sketching(reading)
    sketching = replace(sketching, sampling=replace(sketching.sampling, enough=np.inf))
    return replace(reading, reducers={**reading.reducers, "sketch": sketching})


def _key(rows: Rows, reading: Pass, n_blocks: int) -> str:
    """A hash of all that must be the same for a saved pass to be resumed."""
    sketching = _sketching(reading)
    facts = {
        "features": sketching.features.fingerprint,
        "sampling": repr(sketching.sampling),
        "missing": sketching.missing,
        "blocks": n_blocks,
        "origin": describe(replace(rows, groups=None), None, ""),
        "grouped": rows.groups is not None,
    }
    lengths = {str(axis): np.array(chunks, float) for axis, chunks in enumerate(rows.chunks)}
    return Record("key", facts, lengths).digest()


class _Checkpoint:
    """The generator's state, which gives the same feature map again, and each pass so far."""

    def __init__(self, path: PathLike, options: Options, storage_options: Any) -> None:
        self.path, self.storage_options, self.passes_begun = path, storage_options, 0
        state = options.rng.bit_generator.state
        if state["bit_generator"] != "PCG64":
            state = np.random.PCG64(options.rng.integers(2**63)).state
        self.record = Record("checkpoint", {"rng": state})
        if store.is_saved(path, storage_options):
            self.record = store.read(path, storage_options=storage_options)
        if self.record.kind != "checkpoint" or "pass0" not in self.record.attrs:
            store.check_target(path, overwrite=False, storage_options=storage_options)
        self.rng = np.random.Generator(np.random.PCG64())
        self.rng.bit_generator.state = self.record.attrs["rng"]

    def run(self, rows: Rows, reading: Pass, held: dict[int, Any]) -> Summaries:
        name, self.passes_begun = f"pass{self.passes_begun}", self.passes_begun + 1
        # Progress is counted in blocks, so they keep the size that earlier releases gave them.
        rows = replace(rows, stored_per_row=None, groups_per_chunk=0)
        saved = self.record.part(name) if name in self.record.attrs else None
        n_blocks = len(engine.Reduction(rows, reading, name="sketch", held=held, quiet=True))
        # A run that an earlier release began gave every row a block, and has to go on that way.
        earlier = _with_a_block_for_each_row(reading)
        if saved is not None and saved.attrs["key"] == _key(rows, earlier, n_blocks):
            reading = earlier
        marked = partial(_marked, reading)
        whole = engine.Reduction(rows, marked, name="sketch", merge=_merge, held=held)
        key, done, marks, found = _key(rows, reading, n_blocks), 0, [], Summaries()
        if saved is not None:
            if saved.attrs["key"] != key or not _are_same(rows, saved.attrs["marks"], held):
                raise ValueError(
                    f"The checkpoint {shown(self.path)} is from other data, chunks or settings. "
                    "Repeat the call that made it, or remove it to start again."
                )
            done, marks, found = saved.attrs["done"], saved.attrs["marks"], _to_summaries(saved)
        threads = engine.count_threads(local=rows.in_memory)
        first = step = max(min(threads, len(whole) // _FIRST_STAGE), _FIRST_STAGE)
        while done < len(whole):
            started, stage = time.monotonic(), range(len(whole))[done : done + step]
            label = f"sketching blocks {done + 1:,} to {stage.stop:,} of {len(whole):,}"
            added, head, tail = whole.compute(label, stage)
            marks = [*(marks or [(0, str(head))]), (stage[-1], str(tail))]
            found, done = found + added, stage.stop
            record = _to_record(found, rows.n_columns, key=key, done=done, marks=marks)
            self.record = self.record.with_part(name, record)
            store.write(
                self.record, self.path, overwrite=True, storage_options=self.storage_options
            )
            if time.monotonic() - started < _STAGE_SECONDS / 2:
                step = max(min(4 * step, len(whole) // _FEWEST_STAGES), first)
        return reading.finished(found)


def sketch_resumably(
    rows: Rows, options: Options, path: PathLike, privacy: Any, storage_options: Any
) -> Any:
    """The sketch of `rows`, with progress saved at `path`, which is removed at the end."""
    if privacy is not None:
        raise ValueError(
            "A checkpoint holds exact sums, so it cannot be used with privacy. Leave it out."
        )
    if options.lazy:
        raise ValueError("checkpoint needs compute=True, as the driver saves between stages.")
    if rows.groups is not None and rows.groups.dtype.kind in "mMSV":
        raise ValueError("With a checkpoint, by must hold numbers or text. Convert the labels.")
    checkpoint = _Checkpoint(path, options, storage_options)
    result = sketch_plainly(rows, replace(options, rng=checkpoint.rng), checkpoint.run)
    fs, root = resolve(path, storage_options)
    fs.rm(root, recursive=True)
    return result
