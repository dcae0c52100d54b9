"""Fitting k-means: the parameters of `KMeans`, and which route a fit takes for its input.

The routes themselves are in clusters.py, and what a fitted model does is in kmeans_model.py.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from dask_sketch import limits
from dask_sketch.clustering.kmeans import Effort
from dask_sketch.clustering.lloyd import Objective
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_choice, check_count, check_number, warn, warn_unused
from dask_sketch.estimators import clusters, wide
from dask_sketch.estimators.anomalies import GroupMeans
from dask_sketch.estimators.arguments import one_weight
from dask_sketch.estimators.base import light_options
from dask_sketch.estimators.clusters import Clusters, GappedTask, Task
from dask_sketch.estimators.fields import light_sketch
from dask_sketch.estimators.kmeans_model import KMeansModel
from dask_sketch.estimators.weighting import column_weights
from dask_sketch.estimators.wide_models import exact_clusters
from dask_sketch.features.base import FeatureMap
from dask_sketch.features.categories import Declared, as_shares
from dask_sketch.io.inputs import open_rows, peek
from dask_sketch.rows.blocks import Rows
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import Missing, generator
from dask_sketch.sketching.plain import Gathered
from dask_sketch.solvers.cells import as_fourier
from dask_sketch.solvers.fourier.kmeans import DECODERS
from dask_sketch.solvers.noise_errors import cell_errors
from dask_sketch.typing import Data, Dims, PerRow, Seed

if TYPE_CHECKING:
    from dask_sketch.privacy.terms import Privacy

_SEARCH_OPTIONS = "init", "n_init", "max_iter", "tol"
_RANDOM_STARTS = 10  # as in scikit-learn
_SAMPLED_WHOLE = 2**25  # values; a sample has room for all the rows of smaller data


class KMeans(KMeansModel):
    """Clustering by k-means, from one pass over the rows or from a sketch.

    From data, the pass draws a weighted sample that favours far rows, and Lloyd's algorithm
    runs on that. The model keeps none of it. From a Fourier sketch, the centres are decoded [1]_.

    Parameters
    ----------
    n_clusters : int, default 8
        The number of centres, up to 65,536.
    metric : {"euclidean", "cosine"}, default "euclidean"
        With "cosine", the rows are scaled to unit length, and so are the centres.
    objective : {"means", "medians"}, default "means"
        Whether to minimise squared distances, or distances (k-medians).
    standardize : bool, default False
        Whether to measure each column in its own standard deviations.
    missing : {"skip", "raise", "available"}, default "skip"
        What `fit` does with rows that hold NaN or infinity: leave them out, refuse them, or use
        the values that they have. With "available", `predict` takes rows with gaps too.
    refine : int, default 0
        Further passes over the rows, each a step of Lloyd's algorithm on all of them.
    decoder : {"auto", "lloyd", "mixture", "split", "clompr", "clomp", "amp"}, default "auto"
        "lloyd" clusters a sample or the cells of a sketch. The others decode a Fourier sketch.
    init : {"k-means++", "random"}, array of shape (n_clusters, d) or callable, default "k-means++"
        "k-means++" searches from several starts. The others run Lloyd's algorithm from their
        own start, and the centres keep the order of an array or a function.
    n_init : int or "auto", default "auto"
        The fewest starts. More are tried while they are cheap and disagree.
    max_iter : int, default 300
        The most steps of Lloyd's algorithm from one start.
    tol : float, default 1e-4
        A step that takes less than this share off the loss is the last, unless steps are cheap.
    algorithm : {"lloyd", "elkan"}, default "lloyd"
        As in scikit-learn, the two give the same centres. One search serves both.
    copy_x : bool, default True
        For scikit-learn's sake. The data is never changed.
    verbose : int, default 0
        Whether to print the outcome of each fit.
    categories : dict, optional
        The values of some text columns, as in `{"site": ["NA", "EU"]}`. Each value, and "other",
        becomes a feature, in which the centres give its share.
    feature_weights : "coslat", array, DataArray or dict, optional
        What multiplies each column's squared differences, after any standardizing. "coslat" is the
        cosine of the latitude. A dict gives a weight, or any of these, by variable or column.
    center_by : str, optional
        A column or coordinate, such as "time.month", whose groups each lose their own mean. The
        model is then of the anomalies, and refuses rows of a group that it has not seen.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows.
    privacy : Privacy, optional
        Makes the sketch, and so the model, differentially private. The sketch is of cells,
        unless `decoder` or `objective` calls for a Fourier one.
    random_state : int or Generator, optional
        Seeds the sample and the search. It never seeds privacy noise.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, d)
        In the data's units, heaviest first.
    weights_ : ndarray of shape (n_clusters,)
        Each cluster's share of the rows.
    cluster_center_errors_, weight_errors_ : ndarray of shape (n_clusters, d) and (n_clusters,)
        The standard deviation that privacy noise adds to each. Only a private model has them. They
        do not tell whether other noise would have led to other clusters.
    labels_ : array
        The label of each row that `fit` was given; lazy if the data is. A private model has none.
    inertia_ : float
        The summed loss of the rows. It is exact if the sample held them all, and else an estimate.
    n_iter_ : int
        The steps of Lloyd's algorithm that finished the fit; 0 for a decoded Fourier sketch.
    scale_ : ndarray of shape (d,)
        The unit of each column. Only a standardized or weighted model has it.
    residual_, expected_residual_ : float
        How far what the centres were fitted to is from a Fourier sketch, and how far chance
        alone would leave it. Both are zero for cells, which are fitted as they are.
    decoder_ : str
        The decoder that ran.
    feature_weights_ : ndarray of shape (d,)
        The weight of each column. Only a model with `feature_weights` has it.
    groups_, group_means_ : ndarray of shape (n_groups,) and (n_groups, d)
        The sorted labels of the groups, and their means. Only a model with `center_by` has them.
    sketch_ : Sketch
        The sketch that was given, or one from the same pass. That is of cells for most private
        fits, pairwise for missing="available", and otherwise a Fourier sketch.

    References
    ----------
    .. [1] Chatalic, "Efficient and privacy-preserving compressive learning", PhD thesis, 2020,
       sections 2.4 and 3.3.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> rows = np.array([[0.0, 0], [0, 2], [0, 4], [9, 0], [9, 2]])
    >>> dsk.KMeans(2).fit(rows).cluster_centers_.tolist()
    [[0.0, 2.0], [9.0, 1.0]]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        metric: Literal["euclidean", "cosine"] = "euclidean",
        objective: Literal["means", "medians"] = "means",
        standardize: bool = False,
        missing: Missing = "skip",
        refine: int = 0,
        decoder: Literal["auto", "lloyd", "mixture", "split", "clompr", "clomp", "amp"] = "auto",
        init: Literal["k-means++", "random"] | np.ndarray | Callable[..., Any] = "k-means++",
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        algorithm: Literal["lloyd", "elkan"] = "lloyd",
        copy_x: bool = True,
        verbose: int = 0,
        categories: Declared | None = None,
        feature_weights: Any = None,
        center_by: str | None = None,
        sample_dims: Dims = None,
        privacy: Privacy | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.objective = objective
        self.standardize = standardize
        self.missing = missing
        self.refine = refine
        self.decoder = decoder
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.algorithm = algorithm
        self.copy_x = copy_x
        self.verbose = verbose
        self.categories = categories
        self.feature_weights = feature_weights
        self.center_by = center_by
        self.sample_dims = sample_dims
        self.privacy = privacy
        self.random_state = random_state

    def fit(
        self,
        X: Data | Sketch | Scan,
        y: Any = None,
        sample_weight: PerRow = None,
        *,
        weights: PerRow = None,
        person: PerRow = None,
    ) -> Self:
        """Learn the centres.

        Parameters
        ----------
        X : data, Scan or Sketch
            Anything that `sketch` takes, a scan, or a Fourier, quantized or cell sketch.
        y : None
            Not used.
        sample_weight, weights : array or str, optional
            A weight for each row, or the name of the column that has them.
        person : array, str or list of str, optional
            Whose each row is, for `privacy`.

        Returns
        -------
        KMeans
            This model.
        """
        task, weights = self._task(), one_weight(sample_weight, weights)
        X = self._opened(X)
        self._check_center_by(X)
        if self.refine:
            self._check_refinable(X)
        if self._can_sample(X, person) and self.decoder in ("auto", "lloyd"):
            # The usual route, for data or a scan: cluster a weighted sample of the rows.
            found, sketch, group_means = self._from_rows(X, task, weights)
        else:
            # A sketch was given, or privacy or the decoder calls for one. No row is kept.
            sketch, group_means = self._sketched(X, task, weights, person), None
            found = self._decoded(sketch, task)
        self._keep(sketch)
        self._keep_fields(group_means)
        if self.refine:
            rows = self._rows(X, weights)
            if group_means is not None:
                rows = group_means.removed(rows)
            found = task.refined(found, rows, sketch.features.space, self.refine)
        return self._store(found, X, heaviest_first=isinstance(self.init, str))

    def partial_fit(
        self,
        X: Data | Sketch,
        y: Any = None,
        sample_weight: PerRow = None,
        *,
        weights: PerRow = None,
        person: PerRow = None,
    ) -> Self:
        """Fold more rows, or a sketch of them, into the model and its sketch.

        Earlier rows count as the centres that they went to. A cluster keeps its label.

        Parameters
        ----------
        X : data or Sketch
            More rows, or a sketch of them. Under `privacy`, each call is a release.
        y : None
            Ignored.
        sample_weight : array or str, optional
            A weight for each row, or the name of the column that has them.
        weights : array or str, optional
            Another name for `sample_weight`.
        person : array, str or list of str, optional
            Whose each row is, or the column that tells, for `Privacy(max_rows=)`.

        Returns
        -------
        KMeans
            This model.
        """
        self._check_center_by(X, growing=True)
        if not hasattr(self, "sketch_"):
            return self.fit(X, sample_weight=sample_weight, weights=weights, person=person)
        task, weights, X = self._task(), one_weight(sample_weight, weights), self._opened(X)
        if task.k != len(self.cluster_centers_) or self.refine:
            raise ValueError("partial_fit cannot change n_clusters, or refine. Call fit instead.")
        if isinstance(X, Scan):
            raise TypeError("partial_fit takes no scan. Add the scans, and fit their sum.")
        before, features = self._centers, self.sketch_.features
        if self._can_sample(X, person) and self.decoder_ == "lloyd" and not features._has_cells:
            mass = self.weights_ * self.sketch_._totals.weight.to_floats()[0]
            new, _ = self._sampled(self._rows(X, weights), task, features=features)
            sketch = self.sketch_ + new.sketch
            found = task.extended(before, mass, self.inertia_, new.sketch, new.sample)
        else:
            sketch = self.sketch_ + self._sketched(X, task, weights, person, features)
            found = self._decoded(sketch, task)
        self._keep(sketch)
        return self._store(found.matched(before), X, heaviest_first=False)

    def fit_predict(
        self,
        X: Data,
        y: Any = None,
        sample_weight: PerRow = None,
        *,
        weights: PerRow = None,
        person: PerRow = None,
    ) -> Any:
        """Learn the centres, and label each row.

        Parameters
        ----------
        X : data
            The rows.
        y : None
            Ignored.
        sample_weight : array or str, optional
            A weight for each row, or the name of the column that has them.
        weights : array or str, optional
            Another name for `sample_weight`.
        person : array, str or list of str, optional
            Whose each row is, or the column that tells, for `Privacy(max_rows=)`.

        Returns
        -------
        array
            As from `predict`.
        """
        self.fit(X, sample_weight=sample_weight, weights=weights, person=person)
        return self.labels_ if hasattr(self, "labels_") else self.predict(X)

    def _task(self) -> Task:
        """The parameters, checked."""
        k = check_count("n_clusters", self.n_clusters, high=limits.MAX_CLUSTERS)
        check_choice("decoder", self.decoder, ("auto", "lloyd", *DECODERS))
        check_choice("algorithm", self.algorithm, ("lloyd", "elkan"))
        check_count("refine", self.refine, low=0)
        objective = clusters.checked_objective(self.objective, self.metric, self.standardize)
        if objective.cosine and self.categories:
            raise ValueError('metric="cosine" would rescale the categories. Use one of them.')
        if objective.cosine and (self.feature_weights is not None or self.center_by):
            raise ValueError(
                'metric="cosine" compares the directions of the rows as they are, so it takes no '
                'feature_weights or center_by. Use metric="euclidean".'
            )
        kind = GappedTask if clusters.takes_gaps(self.missing, objective) else Task
        return kind(k, objective, self._effort(), self.init, generator(self.random_state))

    def _effort(self) -> Effort:
        """The parameters of the search, checked."""
        starts = 1
        if isinstance(self.init, str):
            check_choice("init, unless an array or a function,", self.init, ("k-means++", "random"))
            if self.init == "random":
                starts = _RANDOM_STARTS
        if self.n_init != "auto":
            starts = check_count('n_init, unless "auto",', self.n_init)
        steps = check_count("max_iter", self.max_iter)
        return Effort(starts, steps, check_number("tol", self.tol, 0, np.inf, "[)"))

    def _check_width(self, k: int, n_columns: int) -> None:
        clusters.check_width(k, n_columns)

    def _from_rows(
        self, X: Data | Scan, task: Task, weights: Any
    ) -> tuple[Clusters, Sketch, GroupMeans | None]:
        """From a sample of the rows, or from all of them if they are few and very wide."""
        if isinstance(X, Scan):
            gathered, group_means = self._sampled(X, task, weights)
        else:
            rows = self._open_grouped(X, weights)
            is_large = (rows.n_rows or 0) * rows.n_columns > _SAMPLED_WHOLE
            is_plain = task.objective == Objective() and isinstance(self.init, str)
            if is_large and is_plain and not isinstance(task, GappedTask):
                scratch = wide.scratch_for(rows, needed=False)
                if scratch is not None:
                    return self._from_wide_rows(rows, task, scratch)
            gathered, group_means = self._sampled(rows, task)
        found = task.for_columns_of(gathered.sketch).from_sample(gathered)
        return found, gathered.sketch, group_means

    def _from_wide_rows(
        self, rows: Rows, task: Task, scratch: wide.Scratch
    ) -> tuple[Clusters, Sketch, GroupMeans | None]:
        """From every row, by way of their Gram matrix. `scratch` is where the rows are kept."""
        self._check_width(task.k, rows.n_columns)
        self._weights_before_masking(rows)  # refuses bad feature_weights before the rows are read
        kept = wide.Wide.read(rows, scratch, self.missing)
        of_columns = column_weights(self.feature_weights, kept.layout, kept.shape[1])
        found = exact_clusters(kept, task, of_columns, self.standardize)
        rows = kept.as_rows()
        options = light_options(rows, task.k, task.rng, self.standardize, "skip")
        return found, light_sketch(rows, options, kept.layout), kept.group_means

    def _sampled(
        self, X: Rows | Scan, task: Task, weights: Any = None, features: FeatureMap | None = None
    ) -> tuple[Gathered, GroupMeans | None]:
        """A weighted sample of the rows, with a sketch from the same read."""
        options = {"weights": weights, "standardize": self.standardize, "features": features}
        return self._read_fields(
            X, task.k, "n_clusters", task.objective, task.rng, missing=self.missing, **options
        )

    def _check_decodable(self, X: Any, of_cells: bool, options: dict[str, Any]) -> None:
        """Refuse `center_by`, and `feature_weights` but for cells, before any budget is spent."""
        if self.center_by is not None:
            raise ValueError('center_by needs a sample of the rows. Use decoder="auto".')
        if self.feature_weights is None:
            return
        if not of_cells or self.decoder in DECODERS:
            raise ValueError(
                "A Fourier sketch has fixed its distances, so it cannot take feature_weights. Fit "
                'the data, a scan or a sketch of cells, with decoder="auto" and objective="means".'
            )
        if not isinstance(X, Sketch | Scan):
            of_rows = {name: options.get(name) for name in ("weights", "person")}
            private = self.privacy is not None
            rows = peek(
                X,
                sample_dims=self.sample_dims,
                private=private,
                categories=self.categories,
                **of_rows,
            )
            self._weights_before_masking(rows)

    def _sketched(
        self, X: Any, task: Task, weights: Any, person: Any, features: FeatureMap | None = None
    ) -> Sketch:
        """`X` if it is a sketch, and else a new sketch of it, with `features` if they are given."""
        options: dict[str, Any] = {"weights": weights, "person": person}
        if isinstance(X, Sketch):
            if self.standardize and not X.features.space.standardized:
                warn_unused(["standardize"], "on a sketch that was made without it")
            clusters.check_unit_rows(X, task.objective)
            of_cells = X.features._has_cells
        else:
            # Sketching refuses `person` without privacy, so in that case it is left for it to see.
            if task.objective.cosine and (self.privacy is not None or person is None):
                X, options = self._unit_rows(X, features, options), {}
            if features is None:
                # For the same budget, cells give the better means. They hold no medians.
                private_means = self.privacy is not None and not task.objective.medians
                of_cells = self.decoder == "lloyd" or (self.decoder == "auto" and private_means)
                options["standardize"] = self.standardize
                if of_cells:
                    options["kind"] = "cells"
            else:
                options["features"], of_cells = features, features._has_cells
        self._check_decodable(X, of_cells, options)
        fewest_rows = task.k if features is None else 1  # a later batch may be of any size
        return self._get_sketch(X, fewest_rows, "n_clusters", missing=self.missing, **options)

    def _unit_rows(self, X: Any, features: FeatureMap | None, options: dict[str, Any]) -> Rows:
        """The rows at unit length, for a sketch that is to be clustered by cosine."""
        if isinstance(X, Scan):
            raise ValueError('A cosine of a scan needs decoder="auto", and no privacy.')
        like, private = None if features is None else features.layout, self.privacy is not None
        rows = open_rows(X, sample_dims=self.sample_dims, like=like, private=private, **options)
        return clusters.of_unit_length(rows)

    def _decoded(self, sketch: Sketch, task: Task) -> Clusters:
        """The centres that a sketch gives, be it of cells or of Fourier features."""
        given = sketch
        if self.decoder in DECODERS:
            sketch = as_fourier(sketch, task.rng)
        cells = sketch.features._has_cells
        if self.decoder != "auto" and cells != (self.decoder == "lloyd"):
            raise ValueError(
                f"decoder={self.decoder!r} does not read a {sketch.features.kind} sketch. Use "
                'decoder="auto".'
            )
        if cells:
            found = task.for_columns_of(sketch).from_cells(sketch, self._weights_for(sketch))
        else:
            warn_unused(self._changed(*_SEARCH_OPTIONS), "when a Fourier sketch is decoded")
            found = task.from_fourier(sketch, self.decoder)
        if given.privacy is not None and given.features._has_cells:
            found = replace(found, errors=cell_errors(given, found.centers))
        return found

    def _store(self, found: Clusters, X: Any, *, heaviest_first: bool) -> Self:
        """Set the fitted attributes. `sketch_` is set already."""
        order = np.argsort(-found.mass, kind="stable") if heaviest_first else slice(None)
        self.cluster_centers_ = as_shares(
            found.centers.points[order], self.sketch_.features._category_blocks
        )
        self.weights_ = found.mass[order] / found.mass.sum()
        self.inertia_, self.n_iter_, self.decoder_ = found.loss, found.n_steps, found.decoder
        self.residual_, self.expected_residual_ = found.residuals
        self._n_features_out = len(found.mass)
        for name in "labels_", "scale_", "cluster_center_errors_", "weight_errors_":
            self.__dict__.pop(name, None)
        if found.errors is not None:
            self.cluster_center_errors_, self.weight_errors_ = found.errors.in_order(order)
            clusters.warn_of_noisy_shares(self.cluster_center_errors_, self.sketch_)
        if found.centers.factors is not None:
            self.scale_ = 1 / found.centers.factors
        if found.decoder == "lloyd" and self.sketch_.privacy is None and not found.mass.all():
            warn(
                f"Only {np.count_nonzero(found.mass):,} of the {len(found.mass):,} clusters have "
                "rows, because there are too few distinct rows or cells. Ask for fewer."
            )
        # Labels are exact facts about rows, which a private model must not hold.
        if not isinstance(X, Sketch | Scan) and self.sketch_.privacy is None:
            self.labels_ = self.predict(X)
        if self.verbose:
            print(f"{self.decoder_}: inertia {self.inertia_:.6g} after {self.n_iter_} steps")
        return self

    def _check_refinable(self, X: Any) -> None:
        if self.privacy is not None:
            raise ValueError(
                "refine reads the rows again without noise, which privacy forbids. Use refine=0."
            )
        if isinstance(X, Sketch | Scan):
            raise ValueError("refine reads the rows again. Pass the data to fit, or use refine=0.")

    @property
    def _private_kind(self) -> str:
        return clusters.private_kind(self.standardize)
