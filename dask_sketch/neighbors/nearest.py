"""`NearestNeighbors` and `KNeighborsTransformer`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dask_sketch.embed.maps import draw_seed
from dask_sketch.errors import check_choice, check_count, check_number
from dask_sketch.features.layout import Layout
from dask_sketch.io.fitted import FittedColumns
from dask_sketch.neighbors import results, saving
from dask_sketch.neighbors.index import RowIndex
from dask_sketch.neighbors.reading import open_with_ids, read
from dask_sketch.neighbors.search import Lists
from dask_sketch.neighbors.table import Table
from dask_sketch.store.locations import PathLike
from dask_sketch.store.parts import write_with_parts
from dask_sketch.store.record import Record
from dask_sketch.typing import Data, Dims, Seed

Metric = Literal["euclidean", "cosine"]
Mode = Literal["connectivity", "distance"]


class _Found(NamedTuple):
    """A finished search."""

    lists: Lists
    queries: Table
    lazy: bool  # whether the user's queries were, so that the result should be


def _holds_distances(mode: Mode) -> bool:
    return check_choice("mode", mode, ("connectivity", "distance")) == "distance"


class NearestNeighbors(FittedColumns):
    """The nearest rows to each row, or to each of some queries, for data of any size.

    Rows are compared within small k-means cells. A thousand of the queries, the check rows, are
    also compared with every row, which tells how many cells each must visit, and what recall was
    reached. Distances are always exact. So is the graph of up to 10,000 rows, and a search for up
    to 2,000 queries.

    The data is read once. Rows that do not fit in memory wait in a scratch folder, and so do their
    results. A row with a missing value, or with no length under the cosine, is nobody's neighbour.
    Its own neighbours are -1, at a distance of NaN.

    Parameters
    ----------
    n_neighbors : int, default 5
        How many neighbours to find, unless a search asks for another number.
    metric : "euclidean" or "cosine", default "euclidean"
        The cosine distance is 1 minus the cosine.
    recall : float in (0, 1], default 0.95
        The least share of the true neighbours to find. With 1, all pairs are compared.
    sample_dims : str or sequence of str, optional
        For xarray data, the dimensions that the rows run along. Rows are numbered in C order.
    random_state : int, Generator or RandomState, default 0
        Seeds the cells, and the choice of the queries that measure the recall.

    Attributes
    ----------
    n_samples_fit_ : int
        The number of rows.
    n_features_in_ : int
        The number of columns.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> distances, indices = dsk.NearestNeighbors(1).fit([[0.0], [1.0], [3.0]]).kneighbors()
    >>> indices.ravel().tolist(), distances.ravel().tolist()
    ([1, 0, 1], [1.0, 1.0, 2.0])
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        metric: Metric = "euclidean",
        recall: float = 0.95,
        sample_dims: Dims = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.recall = recall
        self.sample_dims = sample_dims
        self.random_state = random_state

    @property
    def recall_(self) -> float:
        """The share of the true neighbours that the latest search found, as measured on a sample.

        Before any search, it is the forecast for the graph of the fitted rows.
        """
        check_is_fitted(self)
        if self._index.recall is None:
            self._index.recall = self._index.forecast(self.n_neighbors, self._checked_recall())
        return self._index.recall

    def _checked_recall(self) -> float:
        return check_number("recall", self.recall, 0, 1, "(]")

    def fit(self, X: Data, y: Any = None) -> Self:
        """Read the rows, and sort them into cells.

        Parameters
        ----------
        X : data
            Dense or sparse rows.
        y : ignored
            For scikit-learn's pipelines.

        Returns
        -------
        self
            The fitted search.
        """
        check_count("n_neighbors", self.n_neighbors)
        self._checked_recall()
        cosine = check_choice("metric", self.metric, ("euclidean", "cosine")) == "cosine"
        rows = open_with_ids(X, sample_dims=self.sample_dims)
        table = read(rows, cosine)
        if not table.count:
            raise ValueError(
                f"The data has no usable row, out of {table.length:,}. Check the selection, and "
                "drop or fill any column that is missing throughout."
            )
        index = RowIndex(table, cosine, draw_seed(self.random_state), rows.in_memory)
        index.prepare()
        self._keep(index, rows.n_columns, rows.layout)
        return self

    def _read(self, X: Data) -> tuple[Table, bool]:
        """More rows with the fitted columns, and whether the user has them in memory."""
        dims = self.sample_dims if self._layout is None and hasattr(X, "dims") else None
        rows = self._check_columns(open_with_ids(X, sample_dims=dims, like=self._layout))
        scratch = self._index.table.scratch
        return read(rows, self._index.cosine, scratch if scratch.folder else None), rows.in_memory

    def partial_fit(self, X: Data, y: Any = None) -> Self:
        """Add rows, whose positions follow those that are there.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.
        y : ignored
            For scikit-learn's pipelines.

        Returns
        -------
        self
            The search, with all the rows so far.
        """
        if not hasattr(self, "_index"):
            return self.fit(X)
        self._index.add(*self._read(X))
        self.n_samples_fit_ = self._index.table.length
        return self

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the rows, their ids and their cells as a zarr group, which `load` opens.

        A save that fails or is interrupted leaves the old one whole.

        Parameters
        ----------
        path : str or path-like
            A folder or URL.
        overwrite : bool, default False
            Whether to replace what is there.
        storage_options : dict, optional
            For fsspec, when `path` is a URL.
        """
        check_is_fitted(self)
        record, parts = saving.to_records(self._index)
        seed = self.random_state
        parameters = self.get_params() | {
            "n_neighbors": check_count("n_neighbors", self.n_neighbors),
            "recall": self._checked_recall(),
            "random_state": int(seed) if isinstance(seed, int | np.integer) else None,
        }
        attrs = {**record.attrs, "parameters": parameters, "n_columns": self.n_features_in_}
        layout = None if self._layout is None else self._layout.to_record()
        record = replace(record, attrs=attrs).with_part("layout", layout)
        write_with_parts(record, parts, path, overwrite=overwrite, storage_options=storage_options)

    @staticmethod
    def _from_record(record: Record) -> NearestNeighbors:
        parameters = record.attrs["parameters"]
        model = (KNeighborsTransformer if "mode" in parameters else NearestNeighbors)(**parameters)
        layout = Layout.from_record(record.part("layout")) if "layout" in record.attrs else None
        model._keep(saving.from_record(record), record.attrs["n_columns"], layout)
        return model

    def _keep(self, index: RowIndex, n_columns: int, layout: Layout | None) -> None:
        self._index, self._layout, self.n_samples_fit_ = index, layout, index.table.length
        self._note_columns(n_columns, layout)

    def _search(self, X: Data | None, k: int | None) -> _Found:
        check_is_fitted(self)
        k = check_count("n_neighbors", self.n_neighbors if k is None else k)
        recall, index = self._checked_recall(), self._index
        index.check_enough(k, among_themselves=X is None)
        if X is None:
            return _Found(index.search(None, k, recall), index.table, lazy=not index.in_memory)
        queries, in_memory = self._read(X)
        return _Found(index.search(queries, k, recall), queries, lazy=not in_memory)

    def kneighbors(
        self, X: Data | None = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """Search for each query's neighbours, nearest first.

        Parameters
        ----------
        X : data, optional
            The queries. By default they are the fitted rows, and none is its own neighbour.
        n_neighbors : int, optional
            By default, the constructor's.
        return_distance : bool, default True
            Whether to give the distances too.

        Returns
        -------
        distances : array of shape (n_queries, n_neighbors)
            If the queries are lazy, both arrays are dask arrays that read the finished search.
        indices : array of shape (n_queries, n_neighbors)
            The neighbours' positions among the fitted rows.
        """
        lists, _, lazy = self._search(X, n_neighbors)
        indices = results.as_array(lists, "indices", lazy)
        return (results.as_array(lists, "distances", lazy), indices) if return_distance else indices

    def kneighbors_graph(
        self, X: Data | None = None, n_neighbors: int | None = None, mode: Mode = "connectivity"
    ) -> Any:
        """Search for each query's neighbours, and give them as a sparse matrix.

        Parameters
        ----------
        X : data, optional
            The queries. By default they are the fitted rows, and none is its own neighbour.
        n_neighbors : int, optional
            By default, the constructor's.
        mode : "connectivity" or "distance", default "connectivity"
            Whether an edge holds 1 or its length.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
            If the queries are lazy, a dask array of such matrices.
        """
        weighted = _holds_distances(mode)
        lists, _, lazy = self._search(X, n_neighbors)
        return results.as_graph(lists, self.n_samples_fit_, weighted, lazy)

    def kneighbors_frame(self, X: Data | None = None, n_neighbors: int | None = None) -> Any:
        """Search for each query's neighbours, and give them as a table of ids.

        A row's id is its label in a frame's index, a file's id column or an xarray coordinate.
        Other rows are known by their positions.

        Parameters
        ----------
        X : data, optional
            The queries. By default they are the fitted rows, and none is its own neighbour.
        n_neighbors : int, optional
            By default, the constructor's.

        Returns
        -------
        DataFrame
            The columns `id`, `neighbor`, `rank` (from 1) and `distance`; lazy if the queries are.
        """
        lists, queries, lazy = self._search(X, n_neighbors)
        return results.as_frame(lists, queries, self._index.table, lazy)


class KNeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, NearestNeighbors):
    """Rows to their sparse graph of neighbours, for scanpy, UMAP and scikit-learn.

    It follows scikit-learn's class of this name: a fitted row is its own first neighbour, and with
    `mode="distance"` each row gets one more, so that `n_neighbors` others remain. The graph is
    always in memory. See `NearestNeighbors` for the search.

    Parameters
    ----------
    n_neighbors : int, default 5
        How many neighbours each row gets.
    mode : "distance" or "connectivity", default "distance"
        Whether an edge holds its length or 1.
    metric : "euclidean" or "cosine", default "euclidean"
        The cosine distance is 1 minus the cosine.
    recall : float in (0, 1], default 0.95
        The least share of the true neighbours to find.
    sample_dims : str or sequence of str, optional
        For xarray data, the dimensions that the rows run along.
    random_state : int, Generator or RandomState, default 0
        Seeds the cells.

    Attributes
    ----------
    n_samples_fit_ : int
        The number of rows.
    n_features_in_ : int
        The number of columns.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> dsk.KNeighborsTransformer(1).fit_transform([[0.0], [1.0], [3.0]]).toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 2.0, 0.0]]
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        mode: Mode = "distance",
        metric: Metric = "euclidean",
        recall: float = 0.95,
        sample_dims: Dims = None,
        random_state: Seed = 0,
    ) -> None:
        super().__init__(
            n_neighbors,
            metric=metric,
            recall=recall,
            sample_dims=sample_dims,
            random_state=random_state,
        )
        self.mode = mode

    @property
    def _n_features_out(self) -> int:
        return self.n_samples_fit_

    def _edges_per_row(self) -> int:
        """As in scikit-learn, distances get one more, since a fitted row's first is to itself."""
        k = check_count("n_neighbors", self.n_neighbors)
        return k + 1 if _holds_distances(self.mode) else k

    def transform(self, X: Data) -> scipy.sparse.csr_matrix:
        """The graph from new rows to the fitted ones.

        Parameters
        ----------
        X : data
            Rows with the fitted columns.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
            Each row's neighbours are stored nearest first.
        """
        lists = self._search(X, self._edges_per_row()).lists
        return results.as_graph(lists, self.n_samples_fit_, _holds_distances(self.mode), lazy=False)

    def fit_transform(self, X: Data, y: Any = None) -> scipy.sparse.csr_matrix:
        """Read the rows once, and give their graph.

        Parameters
        ----------
        X : data
            Dense or sparse rows.
        y : ignored
            For scikit-learn's pipelines.

        Returns
        -------
        CSR matrix of shape (n_samples, n_samples)
            Each row's neighbours are stored nearest first, beginning with itself.
        """
        n_others = self._edges_per_row() - 1
        lists = self.fit(X)._search(None, max(n_others, 1)).lists
        distances = results.as_array(lists, "distances", lazy=False)
        indices = results.as_array(lists, "indices", lazy=False)
        own = np.where(indices[:, 0] < 0, -1, np.arange(len(indices)))  # unusable rows get no edge
        with_own = {
            "distances": np.column_stack([np.zeros(len(own)), distances[:, :n_others]]),
            "indices": np.column_stack([own, indices[:, :n_others]]),
        }
        return results.graph_of(len(own), _holds_distances(self.mode), with_own)
