"""`near_duplicates`: all pairs of similar rows, without comparing all pairs."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dask_sketch.embed.maps import draw_seed
from dask_sketch.errors import check_count
from dask_sketch.similarity.banding import Banding
from dask_sketch.similarity.candidates import MAX_PAIRS, Allowance, find_candidates, unpack
from dask_sketch.similarity.metrics import metric_named
from dask_sketch.similarity.verification import verify
from dask_sketch.sources.sets import Unit
from dask_sketch.typing import Data, Seed, Similarity

_RAISE = "the threshold, or max_pairs (--max-pairs) if there is memory for it."


def near_duplicates(
    data: Data,
    threshold: float,
    *,
    metric: Similarity = "jaccard",
    recall: float = 0.999,
    shingle: int = 5,
    shingle_unit: Unit = "word",
    groups: bool = False,
    max_pairs: int = MAX_PAIRS,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """The pairs of rows with a similarity of at least `threshold`, by MinHash or SimHash LSH.

    Each pair is verified exactly, so none is false. Empty sets, zero vectors and rows with a
    missing value are similar to nothing. Lazy data is read twice.

    Parameters
    ----------
    data : data, list, series or dask bag
        Texts, collections of tokens, or array rows.
    threshold : float in (0, 1]
        1 finds equal sets, or vectors of the same direction.
    metric : "jaccard" or "cosine", default "jaccard"
        For Jaccard, an array row is the set of its non-zero columns. For cosine, a text is its
        vector of shingle counts.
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

    Returns
    -------
    pandas.DataFrame
        The columns `left` and `right` (row positions, left < right, sorted) and `similarity`. With
        `groups`, `row` and `group` (the first row of its group), for each row that has a near
        duplicate. Its `attrs` hold `n_rows`, `metric`, `threshold`, `bands` and `rows`.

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
    measure = metric_named(metric, draw_seed(random_state), shingle, shingle_unit)
    banding = Banding.plan(measure, threshold, recall)
    remedy = "Raise " if groups else "Ask for groups=True (--groups), or raise "
    allowance = Allowance(check_count("max_pairs", max_pairs), remedy + _RAISE)
    rows = measure.open(data)
    candidates = find_candidates(rows, banding, allowance, groups)
    pairs, similarities = verify(rows, measure, banding.threshold, candidates)
    left, right = unpack(pairs)
    if groups:
        result = _groups(left, right)
    else:
        allowance.check_pairs(len(pairs))
        result = pd.DataFrame({"left": left, "right": right, "similarity": similarities})
    result.attrs = {
        "n_rows": int(candidates.lengths.sum()),
        "metric": metric,
        "threshold": banding.threshold,
        "bands": banding.bands,
        "rows": banding.rows,
    }
    return result


def _groups(left: np.ndarray, right: np.ndarray) -> pd.DataFrame:
    rows, nodes = np.unique(np.stack([left, right]), return_inverse=True)
    links = scipy.sparse.coo_array((np.ones(len(left), bool), tuple(nodes)), (len(rows),) * 2)
    labels = connected_components(links, directed=False)[1]
    firsts = np.unique(labels, return_index=True)[1]
    return pd.DataFrame({"row": rows, "group": rows[firsts[labels]]})
