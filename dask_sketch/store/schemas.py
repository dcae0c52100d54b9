"""What each kind of saved record may hold. `load` checks it before any object is built.

Kernels check no bounds, so every array that reaches one is declared here, in the words of
checks.py. A length that takes a class's own arithmetic to work out, such as the number of an
operator's blocks, is left to its constructor. Throughout, d is the number of columns, m the size
of a sketch, and k the number of clusters or components.
"""

import math
import sys

import numpy as np

from dask_sketch import limits
from dask_sketch.store.checks import Array, Number, Part, Rule, Schema, Sizes
from dask_sketch.store.kinds import UnknownKindError, kind_of
from dask_sketch.store.record import Record

_FLOATS = "f4 f8"
_FINITE = (-sys.float_info.max, sys.float_info.max)
_UNITS = (0, 1e250)  # leaves room for the factors that kernels apply
_NOT_NEGATIVE = (0, math.inf)


def schema_of(record: Record) -> Schema:
    """The schema of the kind that `record` says that it is."""
    kind = kind_of(record)
    if kind == "features:cells" and record.attrs.get("clipped"):
        return _CLIPPED_CELLS
    if kind not in SCHEMAS:
        raise UnknownKindError(kind)
    return SCHEMAS[kind]


# Feature maps


def _counts_the_columns(layout: Record, sizes: Sizes) -> bool:
    shapes = [shape for _, _, shape, _ in layout.attrs["variables"]]
    if not all(isinstance(length, int) and length >= 0 for shape in shapes for length in shape):
        return False
    count, keep = sum(map(math.prod, shapes)), layout.arrays.get("keep")
    if keep is not None and len(keep) != count:
        return False
    kept = count if keep is None else int(np.count_nonzero(keep))
    return kept == sizes.get("d", kept)


def _coordinates_fit(layout: Record, sizes: Sizes) -> bool:
    lengths = {
        dim: length
        for _, dims, shape, *_ in layout.attrs["variables"]
        for dim, length in zip(dims, shape, strict=True)
    }
    return all(
        lengths.get(dim, length) == length
        for number, (_, dims, *_) in enumerate(layout.attrs["coords"])
        for dim, length in zip(dims, layout.arrays[f"coord{number}"].shape, strict=False)
    )


_LAYOUT: Schema = {
    "keep": Array("?", ("*",), optional=True),
    "the variables do not add up to the columns": Rule(_counts_the_columns),
    "a coordinate is not as long as its dimension": Rule(_coordinates_fit),
}
_SPACE: Schema = {
    "center": Array(_FLOATS, ("d",), within=_FINITE),
    "scale": Array(_FLOATS, ("d",), within=_UNITS),
    "spread": Array(_FLOATS, ("d",), within=_UNITS),
    "basis": Array(_FLOATS, ("d", "rank"), within=_FINITE, optional=True),
}
_OPERATOR: Schema = {
    "inputs": Number(1, limits.MAX_COLUMNS),
    "entries": Array("f4", ("blocks", "*", "width")),
    "gains": Array("f4", ("frequencies",)),
    "shuffle": Array("i4", ("blocks", "width"), optional=True),
}
_MAP: Schema = {
    "k": Number(0, limits.MAX_CLUSTERS),
    "space": Part(_SPACE, ("d", "rank")),
    "layout": Part(_LAYOUT, ("d",), optional=True),
}
_UNREDUCED_MAP: Schema = {
    **_MAP,
    "this kind of map has no basis": Rule(lambda _, sizes: "rank" not in sizes),
}
_PROJECTED: Schema = {**_MAP, "operator": Part(_OPERATOR, ("frequencies",))}
_PROBES: Schema = {
    "probes": Array("i2 i4", ("d", "probes"), within=(-(2**30), 2**30), optional=True),
    "gains": Array(_FLOATS, ("probes",), optional=True),
}
_COVARIANCE: Schema = {**_UNREDUCED_MAP, **_PROBES}
_LIFTED: Schema = {
    **_UNREDUCED_MAP,
    "inner": Part(_COVARIANCE),
    "inner is no covariance map": Rule(lambda r, _: r.part("inner").kind == "features:covariance"),
    "linear": Part(_PROBES, ("d",)),
}
_CELLS: Schema = {
    **_UNREDUCED_MAP,
    "octaves": Number(1, 64),
    "parents": Array(_FLOATS, ("parents", "d")),
    "anchors": Array(_FLOATS, ("*", "d")),
    "beacons": Array(_FLOATS, ("*", "d")),
    "starts": Array("i4 i8", (lambda s: [s["parents"] + 1],), within=(0, limits.MAX_CELL_VALUES)),
    "radii": Array(_FLOATS, ("parents",), within=_NOT_NEGATIVE),
    "reach": Array(_FLOATS, ("parents",), within=_NOT_NEGATIVE),
}
_CLIPPED_CELLS: Schema = {
    **_UNREDUCED_MAP,
    "anchors": Array("f4", ("*", "d")),
    "radii": Array("f4", ("cells",)),
    "shares": Array(_FLOATS, ("cells",)),
    "factors": Array("i4", ("cells", 3)),
}

# Sketches

_TOTAL_LENGTHS = {
    "sums": lambda sizes: [sizes["m"], 2 * sizes["m"]],
    "mass": lambda sizes: [1, sizes["m"]],
    "weight": lambda sizes: [2],
    "counts": lambda sizes: [2],
    "columns": lambda sizes: [0, 2 * sizes["d"], 3 * sizes["d"]],
    "reduced": lambda sizes: [0, 2 * sizes.get("rank", 0)],
}


def _digit_counts(sizes: Sizes) -> range:
    return range(2 * limits.MAX_PLACE)


_TOTALS: Schema = {
    **{
        name: Array("i4", (_digit_counts, lengths), may_be_empty=True)
        for name, lengths in _TOTAL_LENGTHS.items()
    },
    **{f"lowest.{name}": Number(-limits.MAX_PLACE, limits.MAX_PLACE) for name in _TOTAL_LENGTHS},
    "there are more rows than can be counted": Rule(
        lambda r, _: r.attrs["lowest"]["counts"] + len(r.arrays["counts"]) <= 3
    ),
    "the moments along the basis are missing": Rule(
        lambda r, sizes: (
            "rank" not in sizes or r.arrays["reduced"].shape[1] or not r.arrays["columns"].shape[1]
        )
    ),
}
_SUMS: Schema = {
    "values": Array("f8 c16", ("m",)),
    "totals": Part(_TOTALS, ("d", "rank", "m")),
    "provisional": Part(_TOTALS, ("d", "rank", "m"), optional=True),
}
_SKETCH: Schema = {
    "features is no map": Rule(lambda r, _: r.part("features").kind.startswith("features:")),
    "features": Part(schema_of, ("d", "rank")),
    **_SUMS,
}

# Scans. Here d counts the columns in use, and "columns" all of them.

_LABELS: Schema = {
    "values": Array("", ("distinct",), may_be_empty=True),
    "codes": Array("i8", ("*",), within=(-1, math.inf), may_be_empty=True),
}
_PER_LINE = Array("f8", ("groups", "columns"))
_COLUMNS: Schema = {
    "center": Array("f8", ("columns",), within=_FINITE),
    "scale": Array("f8", ("columns",), within=(sys.float_info.min, sys.float_info.max)),
    "counts": Array("i8", ("groups", "columns", 3), within=_NOT_NEGATIVE),
    "table": Array("u2 u4 u8 f8", ("groups", "columns", lambda _: range(3, 515))),
    **dict.fromkeys(["low", "high", "n_chunks"], _PER_LINE),
    **{
        f"{spread}_{part}": _PER_LINE
        for spread in ("values", "chunk_means")
        for part in ("weight", "mean", "squares")
    },
    "labels": Part(_LABELS),
}
_PER_ROW = Array("f8", ("rows",), within=_NOT_NEGATIVE, may_be_empty=True)
_SAMPLE: Schema = {
    **dict.fromkeys(["weights", "losses", "draws"], _PER_ROW),
    **dict.fromkeys(["mass", "expected_mass"], Array("f8", ("cells",), within=_NOT_NEGATIVE)),
    "positions": Array("i8", ("rows",), may_be_empty=True),
    "cells": Array("i4", ("rows",), within=_NOT_NEGATIVE, may_be_empty=True),
    "a row is in no cell": Rule(lambda r, sizes: (r.arrays["cells"] < sizes["cells"]).all()),
    "totals": Array("f8", (3,), within=_NOT_NEGATIVE),
    "rows": Array(
        "? u1 u2 u4 u8 i1 i2 i4 i8 f2 f4 f8", ("rows", "d"), may_be_empty=True, optional=True
    ),
}
_SCAN: Schema = {
    "k": Number(0, limits.MAX_CLUSTERS),
    "row_width": Number(1, limits.MAX_COLUMNS, whole=False),
    "extent.n_rows": Number(0),
    "extent.chunks_read": Number(1),
    "extent.n_chunks": Number(1),
    "anchors": Array("f8", ("anchors", "d"), within=_FINITE),
    "means": Array("f8", ("d",), within=_FINITE),
    "factors": Array("f8", ("d",), within=_FINITE, optional=True),
    "usual_square": Array("f8", (), within=_NOT_NEGATIVE),
    "columns": Part(_COLUMNS),
    "sample": Part(_SAMPLE, ("d",)),
    **dict.fromkeys(["fourier", "covariance", "pairwise"], Part(_SKETCH, ("d",), optional=True)),
    "layout": Part(_LAYOUT, optional=True),
    "the sketches are not those that k calls for": Rule(
        lambda r, _: ("fourier" in r.attrs) == ("covariance" in r.attrs) == (r.attrs["k"] > 0)
    ),
    "settled": Part(schema_of, ("d",), optional=True),
}

_NOISY = Array("f8", ("groups", "*"), within=_FINITE, optional=True)
_PER_NUMBERS = Array("f8", ("numbers",), within=_FINITE, optional=True)
_PRIVATE_DESIGN: Schema = {  # empty, if every column is a category
    **dict.fromkeys(["pivot", "mean_center", "mean_radius"], _PER_NUMBERS),
    **dict.fromkeys(["square_center", "square_radius"], _PER_NUMBERS),
    "n_bins": Array("i8", ("numbers",), within=(1, 1024), optional=True),
    "is_whole": Array("?", ("numbers",), optional=True),
    "span": Array("f8", ("numbers", 2), within=_FINITE, optional=True),
    "edges": Array("f8", ("edges",), within=_FINITE, optional=True),
    "the edges are not those of the bins": Rule(
        lambda r, sizes: not r.arrays or sizes["edges"] == (r.arrays["n_bins"] + 1).sum()
    ),
}
_STEPS = "counts", "histograms", "means", "deviations", "medians", "categories"
_PRIVATE_SCAN: Schema = {
    **dict.fromkeys(["cells", "covariance", "fourier"], Part(_SKETCH, ("d",))),
    "design": Part(_PRIVATE_DESIGN),
    "sums": Part(dict.fromkeys(_STEPS, _NOISY)),
    "groups": Part(_LABELS, optional=True),
}

# Models


def _classes_fit(record: Record, sizes: Sizes) -> bool:
    """Whether each class has a run of the components. Also checks the sketch of each."""
    for number in range(sizes["classes"]):
        Part(_SUMS, ("d", "rank", "m")).check(f"class{number}", record, sizes)
    edges = [*record.arrays["rule.starts"].tolist(), sizes["k"]]
    return edges[0] == 0 and edges == sorted(set(edges))


def _targets_are_columns(record: Record, sizes: Sizes) -> bool:
    places = np.ravel(record.arrays.get("target_", record.attrs["fitted"].get("target_"))).tolist()
    inputs = sizes["d"] - len(set(places))
    return (
        all(type(place) is int and 0 <= place < sizes["d"] for place in places)
        and record.arrays["coef_"].shape[-1] == inputs
        and record.arrays["coef_"].size == sizes["k"] * len(places) * inputs
    )


_MODEL: Schema = {"sketch": Part(_SKETCH, ("d", "rank", "m"))}
_PER_COMPONENT = Array(_FLOATS, ("k",))
_PER_COLUMN = Array(_FLOATS, ("d",))
_ROWS = Array(_FLOATS, ("k", "d"))
_SCALE = Array(_FLOATS, ("d",), optional=True)
_FIELDS: Schema = {
    "feature_weights_": Array(_FLOATS, ("d",), within=(0, _FINITE[1]), optional=True),
    "groups_": Array("", ("groups",), optional=True),
    "group_means_": Array(_FLOATS, ("groups", "d"), optional=True),
}
_OUTPUTS: Schema = {"fitted._n_features_out": Number(0, limits.MAX_COLUMNS, optional=True)}
_COVARIANCES = Array(_FLOATS, [("k",), ("k", "d"), ("d", "d"), ("k", "d", "d")])

_TRANSFORMER: Schema = {
    "n_columns": Number(1, limits.MAX_COLUMNS),
    "n_columns is not the arrays' length": Rule(
        lambda r, sizes: sizes.setdefault("d", r.attrs["n_columns"]) == r.attrs["n_columns"]
    ),
    "layout": Part(_LAYOUT, ("d",), optional=True),
}
_FIELD: Schema = {  # of a CCA
    "pca is no PCA": Rule(lambda r, _: kind_of(r.part("pca")) == "model:PCA"),
    "pca": Part(schema_of, ("k",)),
    "mean": _PER_COMPONENT,
    **dict.fromkeys(["weights", "loadings"], Array("f8", ("k", "modes"))),
}

# Summaries. Each also holds its arrays to the shapes that its parameters give.

_SUMMARY: Schema = {"n_columns": Number(1, optional=True), "layout": Part(_LAYOUT, optional=True)}

INDEXED_ROWS: Schema = {
    "vectors": Array(_FLOATS, ("*", "*"), within=_FINITE, may_be_empty=True, optional=True),
    "starts": Array("i8", ("*",), within=(0, limits.MAX_FILE_BYTES), optional=True),
    "members": Array("u8", ("members",), may_be_empty=True, optional=True),
    "weights": Array(_FLOATS, ("members",), may_be_empty=True, optional=True),
}

# The parts of an index of neighbours. Sparse rows have a flat `values`, and SciPy's other arrays.
NEIGHBOR_ROWS: Schema = {
    "ids": Array("i8", ("n",), within=_NOT_NEGATIVE, may_be_empty=True),
    "routes": Array("i4", ("n", "*"), within=(-1, 2**24), may_be_empty=True),
    "note_copies": Array("i4", ("n",), may_be_empty=True),
    "values": Array(_FLOATS, [("n", "*"), ("*",)], within=_FINITE, may_be_empty=True),
    "the rows are not a table": Rule(
        lambda record, _: record.arrays["values"].ndim == 2 - ("indptr" in record.arrays)
    ),
}
NEIGHBOR_LABELS: Schema = {"labels": Array("", ("*",))}

SCHEMAS: dict[str, Schema] = {
    "neighbors": {
        "n_columns": Number(1),
        "seed": Number(0),
        "grown_for": Number(0),
        "layout": Part(_LAYOUT, optional=True),
        "centers": Array(_FLOATS, ("cells", "width"), within=_FINITE, optional=True),
        "sizes": Array("i8", ("*", "cells"), within=_NOT_NEGATIVE, optional=True),
    },
    "sketch": _SKETCH,
    "scan": _SCAN,
    "private-scan": _PRIVATE_SCAN,
    "index": {
        "columns": Number(0, optional=True),
        "plausible": Number(-(2**31), 2**31, optional=True),
        "sure": Number(-(2**31), 2**31, optional=True),
        "shingle": Number(1, 2**31),
        "layout": Part(_LAYOUT, optional=True),
        **INDEXED_ROWS,
    },
    "features:fourier": _PROJECTED,
    "features:quantized": {**_PROJECTED, "dither": Array("f4", ("frequencies",))},
    "features:quadratic": _PROJECTED,
    "features:robust": _PROJECTED,
    "features:cells": _CELLS,
    "features:covariance": _COVARIANCE,
    "features:pairwise": _COVARIANCE,
    "features:quartic": {
        **_LIFTED,
        "origin": Array("f8", ("d",)),
        "directions": Array("f8", ("d", "*")),
    },
    "features:kernel": {
        **_LIFTED,
        "gamma": Number(*_FINITE, whole=False),
        "operator": Part(_OPERATOR),
        "gains": Array(_FLOATS, ("features",)),
        "basis": Array("i2", ("*", "features"), optional=True),
    },
    "summary:bloom": {**_SUMMARY, "bits": Array("u8", ("*",))},
    "summary:cuckoo": {
        **_SUMMARY,
        "table": Array("u8", ("*",)),
        "n_codes": Array("i8", (1,), within=_NOT_NEGATIVE),
        "repeated": Array("u8", ("repeated",), may_be_empty=True),
        "repeats": Array("i8", ("repeated",), within=_NOT_NEGATIVE, may_be_empty=True),
    },
    "summary:hamming": {**_SUMMARY, "signatures": Array("u8", ("*", "*", "*"), may_be_empty=True)},
    "summary:distinct": {**_SUMMARY, "ranks": Array("u1", ("*",), within=(0, 65))},
    "summary:countmin": {
        **_SUMMARY,
        "table": Array("i8", ("*", "*"), within=_NOT_NEGATIVE),
        "words": Array("u8", ("kept",), may_be_empty=True),
        "lines": Array("u1", ("*",), may_be_empty=True),
        "the kept items are not those counted": Rule(
            lambda r, sizes: len(r.arrays["lines"].tobytes().splitlines()) == sizes["kept"]
        ),
    },
    "summary:moment": {**_SUMMARY, "table": Array("i8", ("*", "*"))},
    "transformer:log-normalize": _TRANSFORMER,
    "transformer:variable-features": {
        "support_": Array("?", ("d",)),
        **dict.fromkeys(["means_", "dispersions_", "scores_"], _PER_COLUMN),
        **_TRANSFORMER,
    },
    "pipeline": {
        "n_steps": Number(1, 16),
        **{f"step{number}": Part(schema_of, optional=True) for number in range(16)},
    },
    "cca": {
        "singular_values_": Array("f8", ("modes",)),
        "variance_kept_": Array("f8", (2,)),
        "x": Part(_FIELD, ("modes",)),
        "y": Part(_FIELD, ("modes",)),
    },
    "model:KMeans": {
        **_MODEL,
        **_FIELDS,
        "cluster_centers_": Array("f4 f8 i4 i8", ("k", "d")),  # NaN in a column that no row has
        "weights_": _PER_COMPONENT,
        "cluster_center_errors_": Array(_FLOATS, ("k", "d"), optional=True),
        "weight_errors_": Array(_FLOATS, ("k",), optional=True),
        "scale_": _SCALE,
        **_OUTPUTS,
    },
    "model:GaussianMixture": {
        **_MODEL,
        **_FIELDS,
        "scale_": _SCALE,
        "weights_": _PER_COMPONENT,
        "means_": _ROWS,
        "covariances_": _COVARIANCES,
    },
    "model:PCA": {
        **_MODEL,
        **_FIELDS,
        "autocorrelation_": Array(_FLOATS, ("k",), optional=True),
        "rotation_matrix_": Array(_FLOATS, ("k", "k"), optional=True),
        "unrotated_components_": Array(_FLOATS, ("k", "d"), optional=True),
        "unrotated_variance_": Array(_FLOATS, ("k",), optional=True),
        "components_": Array(_FLOATS, ("k", "d"), may_be_empty=True),
        "explained_variance_": Array(_FLOATS, ("k",), may_be_empty=True),
        "explained_variance_ratio_": Array(_FLOATS, ("k",), may_be_empty=True),
        "mean_": _PER_COLUMN,
        "scale_": _SCALE,
        "clip_bounds_": Array(_FLOATS, (2, "d"), optional=True),
        "fitted.n_components_": Number(0, limits.MAX_COLUMNS),
        **_OUTPUTS,
    },
    "model:SketchClassifier": {
        **_MODEL,
        "classes_": Array("", ("classes",)),
        "class_prior_": Array(_FLOATS, ("classes",)),
        "rule.weights": _PER_COMPONENT,
        "rule.means": _ROWS,
        "rule.covariances": _COVARIANCES,
        "rule.starts": Array("i4 i8", ("classes",)),
        "the classes do not share out the components": Rule(_classes_fit),
    },
    "model:ICA": {
        **_MODEL,
        "components_": _ROWS,
        "mixing_": Array(_FLOATS, ("d", "k")),
        "mean_": _PER_COLUMN,
        **_OUTPUTS,
    },
    "model:KernelPCA": {
        **_MODEL,
        "axes_": Array(_FLOATS, ("k", "*")),
        "offsets_": _PER_COMPONENT,
        "explained_variance_": _PER_COMPONENT,
        "eigenvalues_": _PER_COMPONENT,
        **_OUTPUTS,
    },
    "model:StableMixture": {
        **_MODEL,
        "weights_": _PER_COMPONENT,
        "means_": _ROWS,
        "scales_": _ROWS,
        "alphas_": Array(_FLOATS, ("k",), within=(0, 2)),
        "dispersions_": Array(_FLOATS, ("k", "d", "d")),
    },
    "model:MixtureRegressor": {
        **_MODEL,
        "weights_": _PER_COMPONENT,
        "means_": _ROWS,
        "covariances_": Array(_FLOATS, ("k", "d", "d")),
        "coef_": Array(_FLOATS, [("k", "*"), ("k", "targets", "*")]),
        "intercept_": Array(_FLOATS, [("k",), ("k", "targets")]),
        "the targets are not among the columns": Rule(_targets_are_columns),
    },
    "model:SubspaceClustering": {
        **_MODEL,
        "weights_": _PER_COMPONENT,
        "means_": _ROWS,
        "components_": Array(_FLOATS, ("k", "dimension", "d")),
        "explained_variance_": Array(_FLOATS, ("k", "dimension")),
        "noise_variance_": _PER_COMPONENT,
        "scale_": _SCALE,
    },
}
