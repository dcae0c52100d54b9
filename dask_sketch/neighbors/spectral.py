"""`SpectralClustering`: k-means on the smoothest signals of a graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from sklearn.base import ClusterMixin

from dask_sketch import engine, limits
from dask_sketch.clustering.kmeans import Effort, kmeans
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.clustering.points import Points
from dask_sketch.embed.maps import draw_seed
from dask_sketch.errors import check_choice, check_count, warn
from dask_sketch.io.fitted import FittedColumns
from dask_sketch.io.inputs import open_rows
from dask_sketch.kernels import csr
from dask_sketch.neighbors import results, spectrum
from dask_sketch.neighbors.nearest import Metric, NearestNeighbors
from dask_sketch.rows.blocks import Block
from dask_sketch.sources.arrays import chunked
from dask_sketch.typing import Data, Dims, Seed

if TYPE_CHECKING:
    from sklearn.utils import Tags

_RECALL = 0.99  # the edges that a search misses are those between cells, which would bias the cut
_SCALE_NEIGHBOR = 7
_LEAST_WEIGHT = 0.01  # so that a few far rows are not as good as cut off, and given a cluster
_SMALL_SHARE = 0.05  # of an even cluster: a component with fewer nodes is not worth a cluster


class SpectralClustering(ClusterMixin, FittedColumns):
    """Clusters of any shape, from the graph of the rows' neighbours or from a graph that is given.

    The rows may be larger than memory. The graph is held on the driver, and may have up to 2²⁸
    edges. For up to 26 clusters its top eigenvectors are found. For more, a few dozen random
    signals are filtered to the same band, so the cost hardly grows with `n_clusters`.

    Parameters
    ----------
    n_clusters : int, default 8
        The number of clusters.
    affinity : "nearest_neighbors" or "precomputed", default "nearest_neighbors"
        With "precomputed", `X` is a square matrix of weights, best sparse, none of them negative.
        It is averaged with its transpose, and its diagonal is ignored.
    n_neighbors : int, default 10
        How many other rows each is joined to. An edge of length d weighs exp(−d² / σσ′), where σ
        and σ′ are the distances from its ends to their seventh neighbours, and at least 0.01.
    metric : "euclidean" or "cosine", default "euclidean"
        How neighbours are found.
    sample_dims : str or sequence of str, optional
        For xarray data, the dimensions that the rows run along.
    random_state : int, Generator or RandomState, default 0
        Seeds the search, the signals and k-means.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Each row's cluster, or -1 if it has a missing value. Rows of a cube are in C order.
    affinity_matrix_ : CSR matrix of shape (n_samples, n_samples)
        The symmetric graph.
    n_features_in_ : int
        The number of columns.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       sections 5.3.2 and 5.3.3.

    Examples
    --------
    >>> import dask_sketch as dsk
    >>> from sklearn.datasets import make_circles
    >>> rows, rings = make_circles(500, factor=0.4, noise=0.04, random_state=0)
    >>> labels = dsk.SpectralClustering(2).fit_predict(rows)
    >>> len(set(zip(labels, rings)))
    2
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        affinity: Literal["nearest_neighbors", "precomputed"] = "nearest_neighbors",
        n_neighbors: int = 10,
        metric: Metric = "euclidean",
        sample_dims: Dims = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.sample_dims = sample_dims
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.affinity == "precomputed"
        return tags

    def fit(self, X: Data, y: Any = None) -> Self:
        """Read `X` once, and cluster its graph.

        Parameters
        ----------
        X : data
            Rows, or with `affinity="precomputed"` the matrix of the graph.
        y : ignored
            For scikit-learn's pipelines.

        Returns
        -------
        self
            With `labels_`.
        """
        self._fit(X)
        return self

    def _fit(self, X: Data) -> NearestNeighbors | None:
        """Fit, and give the search for neighbours if there was one, which knows the rows' ids."""
        k = check_count("n_clusters", self.n_clusters, high=limits.MAX_CLUSTERS)
        check_choice("affinity", self.affinity, ("nearest_neighbors", "precomputed"))
        seed, search = draw_seed(self.random_state), None
        if self.affinity == "precomputed":
            graph = _read_graph(X)
            nodes = np.arange(graph.shape[0])
            self._note_columns(graph.shape[1], None)
        else:
            options = {"metric": self.metric, "sample_dims": self.sample_dims, "random_state": seed}
            search = NearestNeighbors(self.n_neighbors, recall=_RECALL, **options).fit(X)
            graph = _neighbor_graph(search)
            nodes = np.flatnonzero(np.diff(graph.indptr))
            self._note_columns(search.n_features_in_, search._layout)
        if len(nodes) < k:
            raise ValueError(
                f"n_clusters={k:,} is more than the {len(nodes):,} usable rows. Ask for fewer."
            )
        graph = (graph + graph.T) / 2
        graph = scipy.sparse.csr_array(graph - scipy.sparse.diags_array(graph.diagonal()))
        graph.eliminate_zeros()
        labels = np.full(graph.shape[0], -1, np.int32)
        labels[nodes] = _cluster(_among(graph, nodes), k, np.random.default_rng(seed))
        self.labels_, self.affinity_matrix_ = labels, scipy.sparse.csr_matrix(graph)
        return search


def labelled(model: SpectralClustering, data: Data) -> Any:
    """Fit `model`, and give its labels on a cube's coordinates, or beside a table's ids."""
    search = model._fit(data)
    if search is None:
        return model.labels_
    rows = open_rows(data, sample_dims=model.sample_dims) if hasattr(data, "dims") else None
    if rows is not None:
        return rows.wrap(chunked(model.labels_.reshape(rows.shape)), None, "label")
    parts = search._index.table.parts
    if all(part.labels is None for part in parts):
        return model.labels_
    ids = results.ids_at(parts, np.arange(len(model.labels_)))
    return pd.Series(model.labels_, pd.Index(ids, name="id"), name="label")


def _check_size(n_edges: int) -> None:
    if n_edges > limits.MAX_GRAPH_EDGES:
        raise ValueError(
            f"The graph has at least {n_edges:,} edges, past the limit of "
            f"{limits.MAX_GRAPH_EDGES:,} that the driver holds. Take fewer neighbours, or cluster "
            "a sample."
        )


def _neighbor_graph(search: NearestNeighbors) -> scipy.sparse.csr_array:
    # Among very few rows, every other is a neighbour.
    k = max(min(search.n_neighbors, search._index.table.count - 1), 1)
    _check_size(k * search.n_samples_fit_)
    lists = search._search(None, k).lists
    graph = scipy.sparse.csr_array(results.as_graph(lists, search.n_samples_fit_, True, lazy=False))
    # An edge is judged beside the distances that are usual at its ends (Zelnik-Manor and Perona).
    lengths = (np.sqrt(graph.data) if search.metric == "cosine" else graph.data).reshape(-1, k)
    is_usable, scales = np.diff(graph.indptr) > 0, np.zeros(graph.shape[0])
    scales[is_usable] = lengths[:, min(_SCALE_NEIGHBOR, k) - 1]
    with np.errstate(all="ignore"):
        ratios = (lengths / scales[is_usable, None]).ravel() * lengths.ravel()
        ratios = np.nan_to_num(ratios / scales[graph.indices])  # copies have no scale
    graph.data = np.maximum(np.exp(-ratios), _LEAST_WEIGHT)
    return graph.maximum(graph.T)


def _sparse_rows(block: Block) -> list[scipy.sparse.csr_array]:
    return [csr.canonical(block.values)]


def _join(
    first: list[scipy.sparse.csr_array], second: list[scipy.sparse.csr_array]
) -> list[scipy.sparse.csr_array]:
    _check_size(sum(part.nnz for part in first + second))
    return first + second


def _read_graph(data: Data) -> scipy.sparse.csr_array:
    rows = open_rows(data)
    if rows.n_rows in (None, rows.n_columns):
        lazy = engine.reduce(rows, _sparse_rows, name="graph", merge=_join)
        graph = scipy.sparse.vstack(engine.compute(lazy, "reading", local=rows.in_memory), "csr")
        rows_found = graph.shape[0]
    else:
        rows_found = rows.n_rows
    if rows_found != rows.n_columns:
        raise ValueError(
            f"A precomputed affinity is a square matrix, and this is {rows_found:,} × "
            f"{rows.n_columns:,}. For rows of features, use affinity='nearest_neighbors'."
        )
    _check_size(graph.nnz)
    if not (np.isfinite(graph.data) & (graph.data >= 0)).all():
        raise ValueError(
            "The affinity has negative, missing or infinite weights. Pass similarities, with 0 "
            "where two nodes are not joined."
        )
    return graph


def _among(graph: scipy.sparse.csr_array, nodes: np.ndarray) -> scipy.sparse.csr_array:
    return graph if np.array_equal(nodes, np.arange(graph.shape[0])) else graph[nodes][:, nodes]


def _cluster(graph: scipy.sparse.csr_array, k: int, rng: np.random.Generator) -> np.ndarray:
    """Labels for a symmetric graph. Each separate component would take an eigenvector of its own.

    So where there are too many, the spectrum is that of the large ones alone.
    """
    n_components, components = connected_components(graph, directed=False)
    if n_components == k or k == 1:
        return components % k
    sizes = np.bincount(components)
    is_large = sizes > 1
    if np.count_nonzero(is_large) > k:
        is_large &= sizes >= _SMALL_SHARE * graph.shape[0] / k
    labels = np.full(graph.shape[0], -1)
    if np.count_nonzero(is_large) < k <= sizes[is_large].sum():
        # With joined nodes close in memory, a product finds their signals in the cache.
        nodes = reverse_cuthill_mckee(graph, symmetric_mode=True)
        nodes = nodes[is_large[components[nodes]]]
        points = Points(spectrum.embed(_among(graph, nodes), k, rng).astype(np.float32))
        labels[nodes] = kmeans(points, k, Objective(), rng, Effort()).labels
    left = np.unique(components[labels < 0])
    if not len(left):
        return labels
    warn(
        f"The graph falls into {n_components:,} separate components. {len(left):,} of them, with "
        f"{sizes[left].sum():,} nodes, were each put whole in the smallest cluster so far, "
        "wherever they lie. Give each node more neighbours, or cluster one component."
    )
    totals, places = np.bincount(labels[labels >= 0], minlength=k), np.empty(n_components, int)
    for component in left[np.argsort(-sizes[left], kind="stable")]:
        places[component] = totals.argmin()
        totals[places[component]] += sizes[component]
    return np.where(labels < 0, places[components], labels)
