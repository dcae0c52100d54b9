"""A scan as a saved record. docs/format.md describes the parts."""

from collections.abc import Hashable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from dask_sketch.clustering.centers import Centers
from dask_sketch.core.sketch import Sketch
from dask_sketch.engine.reducers import Summaries
from dask_sketch.features.layout import Coordinate, Layout
from dask_sketch.kernels import csr
from dask_sketch.sampling.coreset import Candidates, Coreset, Plan
from dask_sketch.scanning.buckets import Buckets
from dask_sketch.scanning.columns import ColumnStats, Spread
from dask_sketch.scanning.contents import Contents, Design
from dask_sketch.scanning.labelling import as_array
from dask_sketch.scanning.sample import FAR_CELLS
from dask_sketch.scanning.texts import TextCounts
from dask_sketch.sources.coordinates import decode, encode
from dask_sketch.store import Record

_COLUMN_ARRAYS = "counts", "table", "low", "high", "n_chunks"
_SPREADS = "values", "chunk_means"
_ROW_ARRAYS = "weights", "losses", "cells", "draws", "positions"


def labels_record(labels: np.ndarray | Sequence[Hashable]) -> Record:
    """Labels of one type keep it, with or without gaps. Any others become text."""
    codes, distinct = pd.factorize(pd.Series(labels, dtype=getattr(labels, "dtype", object)))
    index = pd.Index(as_array(distinct.tolist()), tupleize_cols=False)
    zone = getattr(index, "tz", None)
    values = (index.tz_convert(None) if zone else index).to_numpy()
    coordinate = encode(xr.DataArray(values, dims="label"))
    attrs = {"encoding": coordinate.encoding, "zone": zone and str(zone)}
    return Record("labels", attrs, {"codes": codes.astype(np.int64), "values": coordinate.values})


def _labels(record: Record) -> np.ndarray:
    """The inverse of `labels_record`. A gap is None."""
    codes, attrs = record.arrays["codes"], record.attrs
    values = decode(Coordinate(("label",), record.arrays["values"], attrs["encoding"])).values
    index = pd.Index(values)
    if attrs["zone"]:
        index = index.tz_localize("UTC").tz_convert(attrs["zone"])
    if (codes >= 0).all():
        return index.to_numpy()[codes]
    return np.append(index.astype(object).to_numpy(), [None])[codes]


def label_list(record: Record) -> list[Hashable]:
    labels = _labels(record)
    return labels.tolist() if labels.dtype == object else pd.Index(labels).tolist()


def _columns_record(stats: ColumnStats) -> Record:
    arrays = {name: getattr(stats, name) for name in _COLUMN_ARRAYS} | vars(stats.buckets)
    for name in _SPREADS:
        arrays |= {f"{name}_{part}": array for part, array in vars(getattr(stats, name)).items()}
    return Record("columns", {}, arrays).with_part("labels", labels_record(stats.labels))


def _columns(record: Record) -> ColumnStats:
    arrays, parts = record.arrays, [field.name for field in fields(Spread)]
    found: dict[str, Any] = {name: arrays[name] for name in _COLUMN_ARRAYS}
    for name in _SPREADS:
        found[name] = Spread(*(arrays[f"{name}_{part}"] for part in parts))
    buckets, labels = Buckets(arrays["center"], arrays["scale"]), label_list(record.part("labels"))
    return ColumnStats(buckets, tuple(labels), **found)


def _sample_record(sample: Coreset) -> Record:
    found, plan = sample.candidates(), sample.plan
    arrays = {name: getattr(found, name) for name in _ROW_ARRAYS}
    arrays |= {"mass": sample.mass, "expected_mass": plan.mass}
    arrays["totals"] = np.array([plan.size, plan.loss, sample.loss])  # JSON has no infinity
    if scipy.sparse.issparse(rows := found.rows):
        starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int32)
        arrays |= {"stored": rows.data, "stored_columns": columns, "starts": starts}
    else:
        arrays["rows"] = rows
    record = Record("sample", {"seed": str(plan.seed), "labels": list(found.labels)}, arrays)
    for number, labels in enumerate(found.labels.values()):
        record = record.with_part(f"label{number}", labels_record(labels))
    return record


def _sample(record: Record, n_columns: int) -> Coreset:
    arrays = record.arrays
    if (rows := arrays.get("rows")) is None:
        parts = arrays["stored"], arrays["stored_columns"], arrays["starts"]
        rows = scipy.sparse.csr_array(parts, shape=(len(arrays["weights"]), n_columns))
        csr.canonical(rows)  # refuses indices that are out of range
    names = enumerate(record.attrs["labels"])
    labels = {name: _labels(record.part(f"label{number}")) for number, name in names}
    if any(len(values) != rows.shape[0] for values in labels.values()):
        raise ValueError("the sampled rows and their labels differ in number")
    found = Candidates(rows, labels=labels, **{name: arrays[name] for name in _ROW_ARRAYS})
    size, expected_loss, loss = arrays["totals"].tolist()
    plan = Plan(size, int(record.attrs["seed"]), arrays["expected_mass"], expected_loss)
    return Coreset(plan, arrays["mass"], loss, (found,))


def _text_record(text: TextCounts, groups: Sequence[Hashable]) -> Record:
    places = {group: place for place, group in enumerate(groups)}
    arrays = {
        "groups": np.array([places[group] for group, _ in text.counts], np.int64),
        "counts": np.array(list(text.counts.values()), np.int64),
        "missing": np.array([text.missing[group] for group in groups], np.int64),
        "ranks": np.stack([text.ranks[group] for group in groups]),
    }
    return Record("text", {"error": text.error, "values": [v for _, v in text.counts]}, arrays)


def _text(record: Record, groups: Sequence[Hashable]) -> TextCounts:
    arrays = record.arrays
    keys = zip([groups[place] for place in arrays["groups"]], record.attrs["values"], strict=True)
    return TextCounts(
        dict(zip(keys, arrays["counts"].tolist(), strict=True)),
        dict(zip(groups, arrays["missing"].tolist(), strict=True)),
        dict(zip(groups, arrays["ranks"], strict=True)),
        int(record.attrs["error"]),
    )


def to_record(design: Design, contents: Contents, attrs: dict[str, Any]) -> Record:
    """The record of a scan, with these further `attrs`."""
    arrays = {"anchors": design.anchors.points, "means": design.means}
    arrays["usual_square"] = np.array(design.usual_square)
    if design.anchors.factors is not None:
        arrays["factors"] = design.anchors.factors
    attrs = attrs | {"k": design.k, "row_width": design.row_width, "texts": list(contents.texts)}
    record = Record("scan", attrs, arrays).with_part("columns", _columns_record(contents.columns))
    record = record.with_part("sample", _sample_record(contents.sample))
    if not design.maps and design.layout is not None:  # otherwise the sketches hold it
        record = record.with_part("layout", design.layout.to_record())
    for name, sketch in contents.sketches.items():
        record = record.with_part(name, sketch._to_record())
    for number, text in enumerate(contents.texts.values()):
        record = record.with_part(f"text{number}", _text_record(text, contents.columns.labels))
    return record


def from_record(record: Record) -> tuple[Design, Contents]:
    """The inverse of `to_record`."""
    attrs, arrays, stats = record.attrs, record.arrays, _columns(record.part("columns"))
    names: list[str] = [name for name in ("covariance", "pairwise", "fourier") if name in attrs]
    sketches = {name: Sketch._from_record(record.part(name)) for name in names}
    maps = {name: sketch.features for name, sketch in sketches.items()}
    anchors = Centers(arrays["anchors"], arrays.get("factors"))
    usual, width = float(arrays["usual_square"]), attrs["row_width"]
    layout = Layout.from_record(record.part("layout")) if "layout" in attrs else None
    layout = maps["covariance"].layout if maps else layout
    design = Design(attrs["k"], stats.buckets, anchors, arrays["means"], usual, width, maps, layout)
    n_columns = len(design.means) if design.keep is None else len(design.keep)
    if stats.low.shape != (len(stats.labels), n_columns) or (layout and layout.size != n_columns):
        raise ValueError("the columns' statistics do not fit the groups and the sketches")
    texts = Summaries()
    for number, name in enumerate(attrs["texts"]):
        texts[name] = _text(record.part(f"text{number}"), stats.labels)
    sample = _sample(record.part("sample"), len(design.means))
    if len(sample.mass) != len(anchors.points) + len(FAR_CELLS):
        raise ValueError("the cells of the sample are not those of the anchors")
    return design, Contents(stats, texts, sample, sketches)
