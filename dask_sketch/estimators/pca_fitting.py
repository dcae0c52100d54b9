"""How `PCA.fit` gets from its input to components. Each kind of input has a method of `Fitter`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketch import limits
from dask_sketch.core.sketch import Sketch
from dask_sketch.errors import check_choice, check_count, check_number, warn_unused
from dask_sketch.estimators import arguments, pca_passes, wide
from dask_sketch.estimators.anomalies import GroupedRunner, GroupMeans, moments_of_scan
from dask_sketch.estimators.clipping import Clipping
from dask_sketch.estimators.pca_anomalies import within_groups
from dask_sketch.estimators.pca_errors import RunReducer
from dask_sketch.estimators.weighting import column_weights
from dask_sketch.estimators.wide_models import exact_components
from dask_sketch.features.covariance import whole_size
from dask_sketch.features.layout import Layout
from dask_sketch.io.inputs import peek
from dask_sketch.neighbors.scratch import Scratch
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sampling.drawing import GROUP
from dask_sketch.scanning.fitting import second_moments
from dask_sketch.scanning.result import Scan
from dask_sketch.sketching.options import MISSING, Options, generator, request
from dask_sketch.sketching.plain import sketch_plainly
from dask_sketch.solvers.pca.components import (
    METHODS,
    Components,
    Order,
    check_method,
    check_order,
    decode_pca,
    method_of,
)
from dask_sketch.typing import Data

if TYPE_CHECKING:
    from dask_sketch.estimators.pca import PCA

_EXACT_SOLVERS = ("full", "covariance_eigh")
_NO_QUADRATIC_WEIGHTS = (
    "A quadratic sketch cannot take feature_weights. Leave method out, or fit a covariance sketch."
)


@dataclass(frozen=True)
class Fit:
    """What a fit found, before any rotation."""

    sketch: Sketch
    components: Components
    n_passes: int
    means: GroupMeans | None = None  # that `center_by` removed
    clip_bounds: np.ndarray | None = None
    # The scores' autocorrelation is measured on runs of consecutive rows, or else on the scores of
    # all the rows, in any units, with those rows' positions.
    runs: list[Block] = field(default_factory=list)
    scores: np.ndarray | None = None
    positions: np.ndarray | None = None


@dataclass(frozen=True)
class Fitter:
    """One call of `fit` or `partial_fit`, with its parameters checked. It changes no attribute."""

    model: PCA
    order: Order  # `n_components`
    method: str  # "exact" also if `svd_solver` asks for that
    weights: Any  # of the rows
    person: Any

    @classmethod
    def of(cls, model: PCA, weights: Any, person: Any) -> Fitter:
        """Refuse parameters that are invalid, whatever the data."""
        order = check_order(model.n_components)
        method = check_choice("method", model.method, ("auto", *METHODS))
        solvers = ("auto", *_EXACT_SOLVERS, "arpack", "randomized")
        check_choice("svd_solver", model.svd_solver, solvers)
        normalizers = ("auto", "QR", "LU", "none")
        check_choice("power_iteration_normalizer", model.power_iteration_normalizer, normalizers)
        check_choice("missing", model.missing, MISSING)
        check_count("n_oversamples", model.n_oversamples)
        check_number("tol", model.tol, 0, np.inf, "[)")
        if model.iterated_power != "auto":
            check_count('iterated_power, unless "auto",', model.iterated_power, low=0)
        if model.size is not None:
            check_count("size", model.size, high=limits.MAX_SIZE)
        if model.svd_solver in _EXACT_SOLVERS:
            if method not in ("auto", "exact"):
                raise ValueError(
                    f'svd_solver="{model.svd_solver}" is exact, and method="{method}" is not. '
                    "Leave one of them out."
                )
            method = "exact"
        check_method(order, method)
        if model.rotation is not None:
            check_choice("rotation, unless None,", model.rotation, ("varimax",))
        return cls(model, order, method, weights, person)

    @property
    def k(self) -> int:
        """The fewest components that are sure to be wanted."""
        return self.order if isinstance(self.order, int) else 1

    def from_rows(self, rows: Rows) -> Fit:
        """From all the rows, which may be read again. This is the usual way."""
        model = self.model
        arguments.check_order(self.k, "n_components", rows.n_rows)
        if (scratch := self._scratch_for_gram(rows)) is not None:
            return self._from_gram(rows, scratch)

        kind, size = self._kind_and_size(rows, rows.n_rows)
        clipping = None
        if model.clip is not None:
            clipping = Clipping.of(rows, model.clip, model.missing)
            rows = clipping.rows
        options = self._options(rows, kind, size, clipping)
        options.check(rows)
        runner = GroupedRunner({"runs": RunReducer.of(rows)})
        tall = options.maker._wants_tall_blocks
        sketch = sketch_plainly(replace(rows, tall=tall), options, runner)
        arguments.check_order(self.k, "n_components", sketch.n_samples)
        rows = replace(rows, layout=sketch.features.layout)

        means, n_passes = None, 1
        if (groups := runner.found.get("groups")) is not None:
            means = groups.means
            rows = means.removed(rows)
            centred = within_groups(sketch, groups, model._weights_for(sketch), model.standardize)
            if centred is None:
                centred, n_passes = pca_passes.sketch_again(rows, options), 2
            sketch = centred

        decode = partial(self._decode, scale=None if clipping is None else clipping.scale)
        found = decode(sketch, self.order)
        most = self._most_further_passes(rows, found)
        if most and method_of(sketch) == "nystrom":
            read = partial(model._get_sketch, rows, self.k, "n_components", missing=model.missing)
            tol = model.tol or pca_passes.SETTLED
            sketch, found, further = pca_passes.iterate(
                sketch, found, self.order, decode, read, most, tol
            )
            n_passes += further
        bounds = None if clipping is None else clipping.bounds
        return Fit(sketch, found, n_passes, means, bounds, runner.found["runs"])

    def from_one_read(self, X: Data) -> Fit:
        """From rows that may not be read again: private ones, or the first of several batches."""
        kind, size = self._kind_and_size(self._peek(X), n_rows=None)
        sketch = self._sketch(X, kind=kind, size=size, standardize=self.model.standardize)
        self._warn_of_no_passes(sketch)
        return Fit(sketch, self._decode(sketch, self.order), n_passes=1)

    def from_another_batch(self, X: Data | Sketch | Scan) -> Fit:
        """From the model's sketch and `X` together."""
        model = self.model
        if isinstance(X, Scan):
            X = self._sketch_of_scan(X)
        if not isinstance(X, Sketch):
            pca_passes.check_width(self._peek(X, like=model._layout), model.n_features_in_)
        sketch = model.sketch_ + self._sketch(X, k=1, features=model.sketch_.features)
        pca_passes.check_scale(sketch)
        n_passes = 0 if isinstance(X, Sketch) else 1
        return Fit(sketch, self._decode(sketch, self.order), n_passes)

    def from_sketch(self, X: Sketch) -> Fit:
        """From a covariance or quadratic sketch."""
        return self._decoded(self._sketch(X))

    def from_scan(self, scan: Scan) -> Fit:
        """From a scan's sketch of second moments."""
        model, sketch, means = self.model, self._sketch(self._sketch_of_scan(scan)), None
        if model.center_by is not None:
            groups = moments_of_scan(scan, model.center_by)
            standardize = model.standardize or sketch.features.space.standardized
            centred = within_groups(sketch, groups, model._weights_for(sketch), standardize)
            if centred is None:
                raise ValueError(
                    "The groups' means are nearly all of some variance, so the scan holds too few "
                    "digits of the anomalies. For center_by, fit the data itself."
                )
            sketch, means = centred, groups.means
        fit = replace(self._decoded(sketch), means=means)
        drawn, is_complete = scan._drawn
        if not is_complete:  # a sample favours far rows, whose neighbours are no fair measure
            return fit
        positions = drawn.positions
        run = Block(drawn.rows, positions.shape, (positions,), groups=drawn.labels.get(GROUP))
        return replace(fit, runs=[run])

    def _scratch_for_gram(self, rows: Rows) -> Scratch | None:
        """Where the rows can wait, if their Gram matrix is the way to the components."""
        model = self.model
        asks_for_a_sketch = model.size is not None or self.method not in ("auto", "exact")
        if asks_for_a_sketch or self.order == "mle" or model.missing == "available" or model.clip:
            return None
        needed = pca_passes.needs_gram(self.order, self.method, rows.n_columns, rows.n_rows or 0)
        if model.iterated_power != "auto" and not needed:
            return None
        return wide.scratch_for(rows, needed=needed)

    def _from_gram(self, rows: Rows, scratch: Scratch) -> Fit:
        model = self.model
        model._weights_before_masking(rows)  # refuses bad weights before any row is read
        kept = wide.Wide.read(rows, scratch, model.missing)
        weights = column_weights(model.feature_weights, kept.layout, kept.shape[1])
        found, sketch, scores = exact_components(
            kept, self.order, weights, model.standardize, generator(model.random_state)
        )
        return Fit(sketch, found, 1, kept.group_means, scores=scores, positions=kept.positions)

    def _kind_and_size(self, rows: Rows, n_rows: int | None) -> tuple[str, int | None]:
        """Of the sketch for these rows. `n_rows` is None if their number may not be relied on."""
        model = self.model
        if model._weights_before_masking(rows) is not None and self.method == "quadratic":
            raise ValueError(_NO_QUADRATIC_WEIGHTS)
        if model.missing == "available" and whole_size(2 * rows.n_columns) <= limits.MAX_SIZE:
            n_rows = None  # probes, however many, keep no count of each pair
        size = pca_passes.sketch_size(
            self.order, self.method, model.size, rows.n_columns, n_rows, model.n_oversamples
        )
        return "quadratic" if self.method == "quadratic" else "covariance", size

    def _options(
        self, rows: Rows, kind: str, size: int | None, clipping: Clipping | None
    ) -> Options:
        """For the first pass over `rows`."""
        model, features = self.model, None
        if clipping is not None:
            features = clipping.exact_features(self.k, kind, size, model.missing)
        if features is not None:
            size = None
        asked = request(kind, self.k, size, "auto", "auto", model.standardize)
        asked = replace(asked, column_weights=model._weights_before_masking(rows))
        rng = generator(model.random_state)
        return Options(asked, features, "auto", "block", model.missing, rng, lazy=False)

    def _most_further_passes(self, rows: Rows, found: Components) -> int:
        if self.model.iterated_power != "auto":
            return self.model.iterated_power
        is_cheap = rows.in_memory and self.model.size is None
        return pca_passes.MOST_PASSES if is_cheap and found.in_doubt > pca_passes.SETTLED else 0

    def _peek(self, X: Data, like: Layout | None = None) -> Rows:
        return peek(
            X,
            sample_dims=self.model.sample_dims if like is None else None,
            like=like,
            private=self.model.privacy is not None,
            weights=self.weights,
            person=self.person,
        )

    def _sketch(self, X: Data | Sketch, k: int | None = None, **options: Any) -> Sketch:
        """`X` if it is a sketch that suits the parameters, and else a sketch of it."""
        options |= {"missing": self.model.missing, "weights": self.weights, "person": self.person}
        return self.model._get_sketch(X, k or self.k, "n_components", **options)

    def _sketch_of_scan(self, scan: Scan) -> Sketch:
        self.model._check_scan(self.weights, self.person)
        return second_moments(scan, self.model.missing)

    def _decoded(self, sketch: Sketch) -> Fit:
        """The fit of a sketch that was made before."""
        if self.model.size not in (None, sketch.features.size):
            warn_unused(["size"], "on an existing sketch")
        method_of(sketch, self.method)  # refuses a sketch that is for another method
        found = self._decode(sketch, self.order)
        self._warn_of_no_passes(sketch)
        return Fit(sketch, found, n_passes=0)

    def _decode(self, sketch: Sketch, order: Order, scale: np.ndarray | None = None) -> Components:
        """`scale` has the deviations from before any clipping."""
        model, weights = self.model, self.model._weights_for(sketch)
        if weights is not None and method_of(sketch) == "quadratic":
            raise ValueError(_NO_QUADRATIC_WEIGHTS)
        rng = generator(model.random_state)
        return decode_pca(
            sketch, order, standardize=model.standardize, scale=scale, weights=weights, rng=rng
        )

    def _warn_of_no_passes(self, sketch: Sketch) -> None:
        if self.model.iterated_power not in ("auto", 0) and method_of(sketch) == "nystrom":
            warn_unused(["iterated_power"], "with privacy, with partial_fit, or on a sketch")
