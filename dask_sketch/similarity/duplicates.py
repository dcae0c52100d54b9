"""`near_duplicates` and `deduplicate`: similar rows, found without comparing all pairs."""

from __future__ import annotations

import os
from collections.abc import Sized
from dataclasses import replace
from typing import Any, Literal

import dask
import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch import store
from dask_sketch.core.loading import load
from dask_sketch.embed.maps import draw_seed
from dask_sketch.errors import check_choice, check_count, check_number, warn_unused
from dask_sketch.io.documents import holds_documents
from dask_sketch.io.text.numerals import MISSING
from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import Rows
from dask_sketch.similarity.corpus import Corpus, chunks_of
from dask_sketch.similarity.index import SimilarityIndex
from dask_sketch.similarity.masks import as_mask, pinned
from dask_sketch.similarity.metrics import Containment, Metric, metric_named
from dask_sketch.similarity.pairs import MAX_PAIRS, Allowance
from dask_sketch.similarity.search import Search
from dask_sketch.sources.aligned import per_row
from dask_sketch.sources.arrow import as_series, is_arrow
from dask_sketch.sources.columns import as_floats
from dask_sketch.sources.frames import is_frame
from dask_sketch.sources.matching import in_row_order
from dask_sketch.sources.sets import Unit
from dask_sketch.typing import Data, Measure, Seed

_KEEP_RULES = ("first", "longest", "all")
_RAISE = "the threshold, or max_pairs (--max-pairs) if there is memory for it."


def _as_index(against: Any) -> SimilarityIndex | None:
    """The index that `against` is or names, if any."""
    if isinstance(against, str | os.PathLike) and store.is_saved(against):
        found = load(against)
        if not isinstance(found, SimilarityIndex):
            raise ValueError(f"`against` holds a {type(found).__name__}. Pass rows or an index.")
        return found
    return against if isinstance(against, SimilarityIndex) else None


def _read_as_indexed(metric: Metric, index: SimilarityIndex) -> Metric:
    """`metric` with the shingles of `index`, unless it asks for others."""
    indexed = index._banding.metric
    if (metric.name == "cosine") != (indexed.name == "cosine"):
        raise ValueError(
            f'The index is for {indexed.name} similarity. Pass metric="{indexed.name}" (--metric '
            f"{indexed.name}), or pass the rows themselves as `against`."
        )
    other_shingle = metric.shingle not in (Metric.shingle, indexed.shingle)
    other_unit = metric.unit not in ("word", indexed.unit)
    if other_shingle or other_unit:
        raise ValueError(
            f'The index has shingle={indexed.shingle} and shingle_unit="{indexed.unit}", and new '
            "rows are read by the same rule. Leave both out."
        )
    return replace(metric, shingle=indexed.shingle, unit=indexed.unit)


def _open(data: Data, against: Any, metric: Metric) -> tuple[Rows, Corpus, Metric]:
    """The rows of `data`; those of `against` as a corpus; and the metric that reads them alike."""
    if against is None:
        if isinstance(metric, Containment):
            raise ValueError(
                'metric="containment" looks for the rows of `against` (--against) inside those of '
                "the data. Pass them."
            )
        return metric.open(data), Corpus([], 0, 0, local=True), metric
    if (index := _as_index(against)) is not None:
        metric = _read_as_indexed(metric, index)
        rows = metric.open(data, index._layout)
        index._check_columns(rows)
        return rows, Corpus(index._chunks(), 0, len(index), local=True), metric
    old = metric.open(against)
    rows = metric.open(data, old.layout)
    if not (holds_documents(rows) or holds_documents(old) or rows.n_columns == old.n_columns):
        raise ValueError(
            f"The data has {rows.n_columns} columns, and `against` {old.n_columns}. Pass the same "
            "columns."
        )
    return rows, Corpus(chunks_of(old), 0, old.n_rows, local=old.in_memory), metric


def _joined(rows: Rows, old: Corpus) -> Corpus:
    """The corpus of the data's `rows`, followed by those of `against`."""
    chunks = chunks_of(rows)
    n_rows = None if rows.n_rows is None or old.n_rows is None else rows.n_rows + old.n_rows
    return Corpus(chunks + old.chunks, len(chunks), n_rows, rows.in_memory and old.local)


def near_duplicates(
    data: Data,
    threshold: float,
    *,
    metric: Measure = "jaccard",
    recall: float = 0.999,
    shingle: int = 5,
    shingle_unit: Unit = "word",
    groups: bool = False,
    max_pairs: int = MAX_PAIRS,
    random_state: Seed = 0,
    against: Data | SimilarityIndex | None = None,
) -> pd.DataFrame:
    """The pairs of rows with a similarity of at least `threshold`.

    Each pair is verified exactly, so none is false. Empty sets, zero vectors and rows with a
    missing value are similar to nothing. Lazy data is read several times.

    Parameters
    ----------
    data : data, list, series or dask bag
        Texts, collections of tokens, or array rows.
    threshold : float in (0, 1]
        1 finds equal sets, or vectors of the same direction.
    metric : "jaccard", "cosine" or "containment", default "jaccard"
        For Jaccard, an array row is the set of its non-zero columns. For cosine, a text is its
        vector of shingle counts. Containment is the share of a row of `against` that lies within a
        row of `data`.
    recall : float in (0, 1), default 0.999
        The least chance of finding a pair that is just at the threshold. Closer pairs have more.
    shingle : int, default 5
        A text's tokens are its runs of this many lower-cased words, or characters.
    shingle_unit : "word" or "character", default "word"
        Characters suit scripts without spaces, such as Chinese, Japanese and Thai.
    groups : bool, default False
        Give the groups that the pairs connect. Many copies of a row are then cheap.
    max_pairs : int, default 10,000,000
        More pairs than this raise `ValueError`.
    random_state : int, Generator or RandomState, default 0
        Seeds the random draws.
    against : data, SimilarityIndex or path, optional
        Pair the rows of `data` with these, and not with each other.

    Returns
    -------
    pandas.DataFrame
        The columns `left` and `right` (row positions, left < right, sorted) and `similarity`. With
        `against`, `right` is a position there. With `groups`, `row` and `group` (the first row of
        its group), for each row that has a near duplicate.
        Its `attrs` hold `n_rows`, `metric`, `threshold`, `bands` and `rows`.

    References
    ----------
    .. [1] Musco, "COMPSCI 514: Algorithms for Data Science", University of Massachusetts Amherst,
       2024, lecture 11.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> dsk.near_duplicates(["a b c d", "x y z", "a b c"], 0.7, shingle=1)
       left  right  similarity
    0     0      2        0.75
    """
    seed = draw_seed(random_state)
    measure = metric_named(metric, seed, shingle, shingle_unit, containment=True)
    threshold = check_number("threshold", threshold, 0, 1, "(]")
    recall = check_number("recall", recall, 0, 1)
    if groups and against is not None:
        raise ValueError("Groups are of the data's own rows. Leave out `groups` or `against`.")
    remedy = "Ask for groups=True (--groups), or raise " if against is None else "Raise "
    allowance = Allowance(check_count("max_pairs", max_pairs), remedy + _RAISE)
    rows, old, measure = _open(data, against, measure)
    search = Search(_joined(rows, old), measure, threshold, recall, within=against is None)
    if groups:
        result = _groups(search.groups())
    else:
        left, right, similarities = search.pairs(allowance)
        if against is not None:  # its rows are numbered after those of the data
            right -= search.survey.n_data
        result = pd.DataFrame({"left": left, "right": right, "similarity": similarities})
    result.attrs = {
        "n_rows": search.survey.n_data,
        "metric": metric,
        "threshold": threshold,
        "bands": search.banding.bands if search.banding else 0,
        "rows": search.banding.rows if search.banding else 0,
    }
    return result


def _groups(labels: np.ndarray) -> pd.DataFrame:
    """Each row that shares its label, and the first row that has it. Empty rows have -1."""
    rows = np.flatnonzero(labels >= 0)
    rows = rows[np.bincount(labels[rows])[labels[rows]] > 1]
    _, firsts, which = np.unique(labels[rows], return_index=True, return_inverse=True)
    return pd.DataFrame({"row": rows, "group": rows[firsts[which]]})


def _lengths(values: Matrix) -> np.ndarray:
    """The characters of each text, the tokens of each collection, or the non-zeros of each row."""
    if scipy.sparse.issparse(values) or values.dtype.kind in "biuf":
        return np.asarray((values != 0).sum(axis=1), np.float64)
    return np.array([len(item) if isinstance(item, Sized) else 0 for item in values[:, 0]], float)


def _as_dates(texts: pd.Series) -> pd.Series:
    """Dates that are written year first, as in a CSV file or JSON. Other orders are ambiguous."""
    texts = texts.astype("string")
    texts = texts.mask(texts.isin(MISSING))
    dated = texts.where(texts.str.match(r"\d{4}-\d\d-\d\d", na=False))
    dates = pd.to_datetime(dated, format="ISO8601", utc=True, errors="coerce")
    if len(others := texts[dates.isna() & texts.notna()]):
        raise TypeError(
            f"One of the scores in `keep` (--keep) is the text {others.iloc[0]!r:.40}. Pass a "
            "number or a date for each row, with dates written as in 2024-01-31."
        )
    return dates


def _as_numbers(scores: pd.Series) -> pd.Series:
    """Numbers, dates or durations as floats, with NaN for the missing ones."""
    if pd.api.types.infer_dtype(scores) in ("string", "date"):
        scores = _as_dates(scores)
    if scores.dtype.kind == "M":
        scores = pd.to_datetime(scores, utc=True) - pd.Timestamp(0, tz="UTC")
    if scores.dtype.kind == "m":
        scores = scores.dt.total_seconds()
    if scores.dtype.kind not in "biuf" and scores.dtype.type.__name__ != "Decimal" and len(scores):
        raise TypeError(
            f"The scores in `keep` are {scores.dtype}. Pass a number or a date for each row."
        )
    return pd.Series(as_floats(scores), scores.index)


def _with_scores(rows: Rows, scores: Any) -> tuple[Rows, np.ndarray | None]:
    """Lazy scores are read with their rows. Any others are returned, in the order of the rows."""
    if dask.is_dask_collection(scores):
        if getattr(scores, "ndim", None) != 1:
            raise ValueError("`keep` must have one score for each row. Pass a single column.")
        if is_frame(scores):
            scores = scores.map_partitions(_as_numbers, meta=(None, float))
        return replace(rows, weights=per_row(scores, rows, "keep")), None
    scores = as_series(scores, False).to_numpy() if is_arrow(scores) else scores
    if np.ndim(scores) != 1:
        raise ValueError('`keep` must be "first", "longest", "all", or one score for each row.')
    if isinstance(scores, pd.Series) and rows.n_rows is None:
        raise ValueError(
            "A pandas series cannot be matched with the index of lazy rows. Pass a column of the "
            "same dask frame as `keep`, or an array of scores in the order of the rows."
        )
    scores = pd.Series(in_row_order(scores, rows, "keep")).infer_objects()
    _check_length(scores, rows.n_rows)
    exact = scores.dtype in (np.int64, np.uint64)  # they may be too large for floats
    return rows, (scores if exact else _as_numbers(scores)).to_numpy()


def _check_length(scores: Sized, n_rows: int | None) -> None:
    if n_rows not in (None, len(scores)):
        raise ValueError(
            f"`keep` has {len(scores):,} scores for {n_rows:,} rows. Pass one for each row."
        )


def deduplicate(
    data: Data,
    threshold: float,
    *,
    metric: Measure = "jaccard",
    keep: Literal["first", "longest", "all"] | Data = "first",
    against: Data | SimilarityIndex | None = None,
    recall: float = 0.999,
    shingle: int = 5,
    shingle_unit: Unit = "word",
    random_state: Seed = 0,
) -> Any:
    """A mask of the rows to keep, so that no two kept rows are near duplicates.

    Rows are taken best first, and one is dropped only if a row that is already kept, or a row of
    `against`, has a similarity of at least `threshold` with it. Each such pair is verified exactly.
    Empty sets, zero vectors and rows with a missing value are similar to nothing, and are kept.
    The search runs during this call, and reads lazy data several times.

    Parameters
    ----------
    data : data, list, series or dask bag
        Texts, collections of tokens, or array rows.
    threshold : float in (0, 1]
        1 drops equal sets, or vectors of the same direction.
    metric : "jaccard", "cosine" or "containment", default "jaccard"
        Use cosine for embeddings. Containment is the share of a row of `against` that lies within
        a row of `data`; the rows of `data` are then not compared with each other.
    keep : "first", "longest", "all" or array, default "first"
        Which of similar rows stays. Given a number or a date for each row, the highest does, and
        missing ones come last. Ties go to the first. "all" drops only what matches `against`.
    against : data, SimilarityIndex or path, optional
        Rows that are there already, such as an old corpus or a test set.
    recall : float in (0, 1), default 0.999
        The least chance of finding a pair that is just at the threshold. Closer pairs have more.
    shingle : int, default 5
        A text's tokens are its runs of this many lower-cased words, or characters.
    shingle_unit : "word" or "character", default "word"
        Characters suit scripts without spaces, such as Chinese, Japanese and Thai.
    random_state : int, Generator or RandomState, default 0
        Seeds the random draws.

    Returns
    -------
    array or series of bool
        True for each row that is kept. A series or frame gives a series on its index, and lazy
        data a lazy mask, so that `data[mask]` selects the rows.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> texts = ["a b c", "x y z", "a b c d"]
    >>> dsk.deduplicate(texts, 0.7, shingle=1).tolist()
    [True, True, False]
    >>> dsk.deduplicate(texts, 0.7, shingle=1, keep="longest", against=["z y x"]).tolist()
    [False, False, True]
    """
    seed = draw_seed(random_state)
    measure = metric_named(metric, seed, shingle, shingle_unit, containment=True)
    return choose_rows(data, threshold, measure, keep, against, recall)[0]


def choose_rows(
    data: Data, threshold: float, measure: Metric, keep: Any, against: Any, recall: float
) -> tuple[Any, np.ndarray]:
    """What `deduplicate` gives, and the same in memory, in the order of the first read."""
    threshold = check_number("threshold", threshold, 0, 1, "(]")
    recall = check_number("recall", recall, 0, 1)
    rule = check_choice("keep", keep, _KEEP_RULES) if isinstance(keep, str) else None
    if rule == "all" and against is None:
        raise ValueError('keep="all" drops only the rows that match `against`. Pass those rows.')
    rows, old, measure = _open(pinned(data), against, measure)
    within = rule != "all" and not isinstance(measure, Containment)
    if not within and rule not in ("first", "all"):
        warn_unused(["keep"], "under containment, which drops every row that holds an item")
    scorer = _lengths if rule == "longest" else None
    scores = None
    if rule is None:
        rows, scores = _with_scores(rows, keep)
    search = Search(_joined(rows, old), measure, threshold, recall, within=within, scorer=scorer)
    survey = search.survey
    scores = survey.scores if scores is None else scores
    order = np.arange(survey.n_data)
    if scores is not None:
        _check_length(scores, survey.n_data)
        # Inverting the bits reverses the order of whole numbers, with no overflow.
        descending = -scores if scores.dtype.kind == "f" else ~scores
        order = np.argsort(descending, kind="stable")
    kept = search.kept(order)
    return as_mask(rows, kept, survey, measure, scorer), kept
