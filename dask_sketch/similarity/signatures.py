"""Packed signatures, which carry their own description.

A signature is uint32 words. From its lowest bit, the first holds: whether the row was empty (1
bit), log₂ of the bits in a hash (3), the unused hashes in the last word (5), whether it is a
SimHash (1), and a digest of the seed and the shingles (22). The hashes follow, lowest bits first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_sketch.embed.base import RowTransformer
from dask_sketch.embed.maps import draw_seed, random_words
from dask_sketch.errors import check_count
from dask_sketch.io.documents import holds_documents, is_document_list
from dask_sketch.rows.blocks import Block
from dask_sketch.similarity.corpus import Chunk
from dask_sketch.similarity.metrics import Metric, metric_named
from dask_sketch.sources.sets import UNSTATED_UNIT, Unit
from dask_sketch.threads import in_parallel
from dask_sketch.typing import Data

if TYPE_CHECKING:
    from sklearn.utils import Tags

MAX_HASHES = 2**16
_COSINE = 1 << 9
_CYCLES_PER_TOKEN = 100  # or per character, roughly


def _header(metric: Metric, count: int, bits: int) -> int:
    shingles = metric.shingle ^ (metric.unit == "character") << 63
    digest = int(random_words(metric.seed ^ shingles, 1)[0]) >> 42
    layout = (bits.bit_length() - 1) << 1 | (-count % (32 // bits)) << 4
    return digest << 10 | _COSINE * (metric.name == "cosine") | layout


def _sign_block(metric: Metric, count: int, bits: int, block: Block) -> np.ndarray:
    table, per_word = metric.read(block.values), 32 // bits
    hashes, present = metric.hashes(table, count), metric.present(table)
    out = np.zeros((len(table), 1 + math.ceil(count / per_word)), np.uint32)
    for place in range(per_word):
        some = hashes[:, place::per_word]
        out[:, 1 : 1 + some.shape[1]] |= (some & (2**bits - 1)) << (place * bits)
    out[:, 0] = _header(metric, count, bits)
    out[~present, 0] |= 1
    out[~present, 1:] = 0
    return out


def _words(signatures: Any) -> np.ndarray:
    array = np.asarray(signatures)
    if array.dtype.kind not in "iu" or array.ndim == 0 or array.shape[-1] < 2:
        raise TypeError(
            f"Expected signatures, and got {array.dtype} of shape {array.shape}. Pass whole rows "
            "of the result of `transform`."
        )
    return array.astype(np.uint32, copy=False)


def agreement(first: Any, second: Any, metric: str) -> tuple[np.ndarray, int, np.ndarray]:
    """The share of equal hashes, the bits in each, and whether either row was empty."""
    a, b = _words(first), _words(second)
    headers = np.union1d(a[..., 0] >> 1, b[..., 0] >> 1) << 1
    if len(headers) > 1 or a.shape[-1] != b.shape[-1]:
        raise ValueError(
            "The signatures come from different seeds, sizes or shingles, so comparing "
            "them means nothing. Make them all with the same parameters and random_state."
        )
    header = int(headers[0]) if len(headers) else _COSINE * (metric == "cosine")
    bits, spare = 1 << (header >> 1 & 7), header >> 4 & 31
    if bool(header & _COSINE) != (metric == "cosine") or spare >= 32 // bits:
        raise ValueError(
            f"These are not signatures for {metric} similarity. Compare them with the class that "
            "made them, and keep their first column."
        )
    differences, shift = a[..., 1:] ^ b[..., 1:], 1
    while shift < bits:  # gather each hash's differences in its lowest bit
        differences |= differences >> shift
        shift *= 2
    unequal = np.bitwise_count(differences & (2**32 - 1) // (2**bits - 1)).sum(axis=-1)
    count = (a.shape[-1] - 1) * (32 // bits) - spare
    return 1 - unequal / count, bits, (a[..., 0] | b[..., 0]) & 1 == 1


class Signer(RowTransformer):
    """A transformer from texts, sets or array rows to packed signatures."""

    shingle: int
    shingle_unit: Unit = UNSTATED_UNIT
    random_state: Any
    _result_name = "signature"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def _fit(self, X: Any, metric: str, name: str, count: Any, bits: int) -> Self:
        count = check_count(name, count, high=MAX_HASHES)
        self._metric = metric_named(
            metric, draw_seed(self.random_state), self.shingle, self.shingle_unit
        )
        # An iterator can be read only once, and that is for `transform`.
        rows = None if X is None or isinstance(X, Iterator) else self._metric.open(X)
        self._remember(None if rows is None or holds_documents(rows) else rows)
        self._task = partial(_sign_block, self._metric, count, bits)
        self._n_features_out = 1 + math.ceil(count * bits / 32)
        return self

    def transform(self, X: Data) -> Any:
        """Hash each row to its signature: a header word, and then the packed hashes.

        Parameters
        ----------
        X : data, list, series or dask bag
            Texts, collections of tokens, or array rows.

        Returns
        -------
        array or frame of uint32
            A series gives a frame, a list an array, and a bag a dask array. Lazy input stays lazy.
        """
        check_is_fitted(self)
        if is_document_list(X, whole_numbers=self._metric.whole_numbers):
            return self._sign_list(X)
        rows = self._metric.open(X, self._layout)
        if not holds_documents(rows):
            self._check_columns(rows)
        return self._map(rows, self._task, np.uint32)

    def _sign_list(self, items: Any) -> np.ndarray:
        """Sign a list on threads. A dask graph would take as long as hashing a million tokens."""
        values = np.fromiter(items, object)[:, None]
        out = np.empty((len(items), self._n_features_out), np.uint32)

        def sign(start: int, stop: int) -> None:
            for batch in Chunk(values[start:stop]).batches():
                some = values[start:stop][batch]
                out[start:stop][batch] = self._task(Block(some, (len(some),), (range(len(some)),)))

        n_tokens = Chunk(values).mean_row_length() * len(items)
        in_parallel(sign, len(items), _CYCLES_PER_TOKEN * n_tokens)
        return out
