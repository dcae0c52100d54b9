"""`SimHash`: short signatures that estimate the cosine of two vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_sketch.similarity.signatures import Signer, agreement
from dask_sketch.sources.sets import Unit
from dask_sketch.typing import Data, Seed


class SimHash(Signer):
    """Signatures of array rows: on which side of each of `n_bits` random planes they lie.

    A text or a collection of tokens stands for its vector of counts.

    Parameters
    ----------
    n_bits : int
        An estimate of the angle θ has variance θ (π − θ) / `n_bits`.
    shingle : int
        A text's tokens are its runs of this many lower-cased words, or characters.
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
    >>> import numpy as np, dask_sketch as dsk
    >>> simhash = dsk.SimHash(4096)
    >>> a, b = simhash.fit_transform(np.array([[1.0, 0.0], [1.0, 1.0]]))
    >>> round(float(simhash.similarity(a, b)), 1)
    0.7
    """

    def __init__(
        self,
        n_bits: int = 256,
        *,
        shingle: int = 5,
        shingle_unit: Unit = "word",
        random_state: Seed = 0,
    ) -> None:
        self.n_bits = n_bits
        self.shingle = shingle
        self.shingle_unit = shingle_unit
        self.random_state = random_state

    def fit(self, X: Data | None = None, y: Any = None) -> SimHash:
        """Draw the planes. No row is read.

        Parameters
        ----------
        X : data, optional
            Rows like those to be hashed. Texts and sets need none.
        y : None
            Ignored.

        Returns
        -------
        SimHash
            This transformer.
        """
        return self._fit(X, "cosine", "n_bits", self.n_bits, 1)

    @staticmethod
    def similarity(first: Any, second: Any) -> Any:
        """Estimate cosine similarity from signatures, by an unbiased estimate of the angle.

        Parameters
        ----------
        first, second : array of uint32
            Signatures from `transform`, which broadcast as in NumPy.

        Returns
        -------
        ndarray or float
            One for each pair. A zero vector gives 0.
        """
        share, _, empty = agreement(first, second, "cosine")
        return np.where(empty, 0.0, np.cos(np.pi * (1 - share)))[()]
