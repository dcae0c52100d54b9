"""`TokenHasher`: texts and tokens as sparse rows, with no vocabulary."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, TransformerMixin

from dask_sketch.embed.maps import draw_seed, hash_entries
from dask_sketch.engine.results import map_sparse
from dask_sketch.errors import check_count
from dask_sketch.io.documents import holds_documents, open_documents
from dask_sketch.rows.blocks import Block
from dask_sketch.sources.sets import UNSTATED_UNIT, Unit, check_unit, of_items
from dask_sketch.typing import Data

if TYPE_CHECKING:
    from sklearn.utils import Tags


def _hash_block(
    seed: int, size: int, shingle: int, unit: Unit, signed: bool, block: Block
) -> scipy.sparse.csr_array:
    sets = of_items(block.values[:, 0].tolist(), shingle, unit)
    return hash_entries(seed, size, sets.starts, sets.members, sets.values, signed)


class TokenHasher(TransformerMixin, BaseEstimator):
    """The hashing trick: each token adds its count to one of `n_components` columns.

    A row is a text (its lower-cased words), a collection of tokens, or a dict from tokens to
    numbers. There is nothing to fit.

    Parameters
    ----------
    n_components : int, default 2**20
        The number of columns.
    shingle : int, default 1
        A text's tokens are its runs of this many words, or characters.
    shingle_unit : "word" or "character", default "word"
        Characters suit scripts without spaces, such as Chinese, Japanese and Thai.
    signed : bool, default True
        Give each token a random sign, so that dot products are unbiased. Turn it off for models
        that need counts.
    random_state : int, default 0
        Picks the hash function.

    References
    ----------
    .. [1] Freksen, Kamma and Larsen, "Fully understanding the hashing trick", slides of a talk.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> counts = dsk.TokenHasher(1024, signed=False).transform(["The cat saw the dog."])
    >>> sorted(counts.data.tolist())
    [1.0, 1.0, 1.0, 2.0]
    """

    shingle_unit: Unit = UNSTATED_UNIT

    def __init__(
        self,
        n_components: int = 2**20,
        *,
        shingle: int = 1,
        shingle_unit: Unit = "word",
        signed: bool = True,
        random_state: int = 0,
    ) -> None:
        self.n_components = n_components
        self.shingle = shingle
        self.shingle_unit = shingle_unit
        self.signed = signed
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.string = tags.input_tags.dict = True
        tags.requires_fit = False
        return tags

    def _task(self) -> partial[scipy.sparse.csr_array]:
        size = check_count("n_components", self.n_components, high=2**31 - 1)
        seed = draw_seed(check_count("random_state", self.random_state, low=0))
        shingle, unit = check_count("shingle", self.shingle), check_unit(self.shingle_unit)
        return partial(_hash_block, seed, size, shingle, unit, self.signed)

    def fit(self, X: Any = None, y: Any = None) -> TokenHasher:
        """Check the parameters.

        Parameters
        ----------
        X : object, optional
            Ignored.
        y : None
            Ignored.

        Returns
        -------
        TokenHasher
            This transformer.
        """
        self._task()
        return self

    def transform(self, X: Data) -> Any:
        """Hash the tokens of each row.

        Parameters
        ----------
        X : list, series or dask bag
            Texts, collections of tokens, or dicts from tokens to numbers.

        Returns
        -------
        scipy.sparse.csr_array or dask array
            For a dask bag or series, a lazy array of CSR chunks.
        """
        task, rows = self._task(), open_documents(X)
        if not holds_documents(rows):
            raise TypeError(
                "TokenHasher takes texts or tokens, and these are rows of numbers. Use "
                'RandomProjection(method="hashing").'
            )
        return map_sparse(rows, task, name="hash-tokens", dtype=np.float64, width=self.n_components)
