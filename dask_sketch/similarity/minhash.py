"""`MinHash`: short signatures that estimate the Jaccard similarity of sets."""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_sketch.errors import check_count
from dask_sketch.similarity.signatures import Signer, agreement
from dask_sketch.sources.sets import Unit
from dask_sketch.typing import Data, Seed

_BITS = (1, 2, 4, 8, 16, 32)


class MinHash(Signer):
    """Signatures of texts, collections of tokens, or array rows (their non-zero columns).

    Parameters
    ----------
    n_hashes : int
        At 32 bits, an estimate of the similarity J has variance J (1 − J) / `n_hashes`.
    bits : 1, 2, 4, 8, 16 or 32
        Kept of each hash. For similar sets, many short hashes beat a few long ones.
    shingle : int
        A text's set is its runs of this many lower-cased words, or characters.
    shingle_unit : "word" or "character"
        Characters suit scripts without spaces, such as Chinese, Japanese and Thai.
    random_state : int, None or generator
        Only signatures with the same parameters and seed can be compared.

    References
    ----------
    .. [1] Musco, "COMPSCI 514: Algorithms for Data Science", University of Massachusetts Amherst,
       2024, lecture 11.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> minhash = dsk.MinHash(1024)
    >>> a, b = minhash.fit_transform([{"a", "b", "c"}, {"b", "c", "d"}])
    >>> round(float(minhash.similarity(a, b)), 1)
    0.5
    """

    def __init__(
        self,
        n_hashes: int = 128,
        *,
        bits: int = 32,
        shingle: int = 5,
        shingle_unit: Unit = "word",
        random_state: Seed = 0,
    ) -> None:
        self.n_hashes = n_hashes
        self.bits = bits
        self.shingle = shingle
        self.shingle_unit = shingle_unit
        self.random_state = random_state

    def fit(self, X: Data | None = None, y: Any = None) -> MinHash:
        """Draw the hash functions. No row is read.

        Parameters
        ----------
        X : data, optional
            Rows like those to be hashed. Texts and sets need none.
        y : None
            Ignored.

        Returns
        -------
        MinHash
            This transformer.
        """
        bits = check_count("bits", self.bits)
        if bits not in _BITS:
            raise ValueError(f"bits must be one of {', '.join(map(str, _BITS))}, not {bits}.")
        return self._fit(X, "jaccard", "n_hashes", self.n_hashes, bits)

    @staticmethod
    def similarity(first: Any, second: Any) -> Any:
        """Estimate Jaccard similarity from signatures, with no bias.

        Parameters
        ----------
        first, second : array of uint32
            Signatures from `transform`, which broadcast as in NumPy.

        Returns
        -------
        ndarray or float
            One for each pair. With few bits it can fall below 0. An empty set gives 0.
        """
        share, bits, empty = agreement(first, second, "jaccard")
        chance = 2.0**-bits if bits < 32 else 0.0  # that the hashes of different members agree
        return np.where(empty, 0.0, (share - chance) / (1 - chance))[()]
