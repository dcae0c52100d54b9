"""Private scans of housing.csv: their errors beside OpenDP's, and their error bars."""

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import opendp.prelude as dp
import pandas as pd

import dask_sketch as dsk
from benchmarks.datasets import DATA
from benchmarks.harness import publish, run_parts

EPSILON, DELTA = 1.0, 1e-6
PAGE = "docs/privacy-methods.md"
TEXT = "ocean_proximity"
CATEGORIES = {TEXT: ["<1H OCEAN", "INLAND", "NEAR OCEAN", "NEAR BAY", "ISLAND"]}
# What someone who knows California and the census form, and not this table, might declare.
CLOSE = np.array(
    [[-125, 32, 0, 0, 0, 0, 0, 0, 0], [-114, 43, 60, 5e4, 1e4, 5e4, 1e4, 20, 6e5]], np.float64
)
WIDE = CLOSE + np.ptp(CLOSE, axis=0) * [[-4.5], [4.5]]
QUARTILES = [0.25, 0.5, 0.75]
BINNED, EDGES = "median_income", np.arange(11.0)
HEADER = ["Question", "Share", "Our error", "OpenDP's error", "Covered"]
_MOST_PEER_RELEASES = 100
_CANDIDATES = 4001  # for OpenDP's medians, evenly from bound to bound


def _whole_rho() -> float:
    """The zero-concentrated budget that OpenDP converts to (ε, δ)."""
    space = dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float)

    def made(scale: float) -> Any:
        gaussian = dp.m.make_gaussian(*space, scale)
        return dp.c.make_fix_delta(dp.c.make_zCDP_to_approxDP(gaussian), DELTA)

    return 0.5 / dp.binary_search_param(made, 1.0, (EPSILON, DELTA)) ** 2


def opendp_answers(
    table: pd.DataFrame, bounds: np.ndarray, shares: dict[str, float]
) -> Callable[[], dict[str, np.ndarray]]:
    """Makes one release of each question by OpenDP, with these shares of the budget."""
    dp.enable_features("contrib")
    columns = [table[name].dropna().to_numpy() for name in table.columns.drop(TEXT)]
    rho, d = _whole_rho(), len(columns)
    floats = dp.vector_domain(dp.atom_domain(T=float, nan=False)), dp.symmetric_distance()
    texts = dp.vector_domain(dp.atom_domain(T=str)), dp.symmetric_distance()

    def noisy(transformation: Any, share: float) -> Any:
        return dp.binary_search_chain(
            lambda scale: transformation >> dp.m.then_gaussian(scale), 1, rho * share
        )

    def mean(low: float, high: float) -> Callable[[np.ndarray, float], float]:
        middle, half = (low + high) / 2, (high - low) / 2  # centring halves the sensitivity
        total = noisy(
            floats >> dp.t.then_clamp((-half, half)) >> dp.t.then_sum(), shares["means"] / d
        )
        return lambda values, count: middle + total(values - middle) / count

    def median(low: float, high: float) -> Any:
        grid, measure = (
            np.linspace(low, high, _CANDIDATES).tolist(),
            dp.zero_concentrated_divergence(),
        )
        return dp.binary_search_chain(
            lambda scale: dp.m.make_private_quantile(*floats, measure, grid, 0.5, scale),
            1,
            rho * shares["medians"] / d,
        )

    count = noisy(floats >> dp.t.then_count(), shares["counts"] / d)
    by_category = dp.t.then_count_by_categories(CATEGORIES[TEXT], MO=dp.L2Distance[int])
    categories = noisy(texts >> by_category, shares["categories"])
    means, medians = ([make(*side) for side in bounds.T.tolist()] for make in (mean, median))
    labels = table[TEXT].tolist()

    def release() -> dict[str, np.ndarray]:
        counts = [count(values) for values in columns]
        return {
            "counts": np.array(counts),
            "categories": np.maximum(categories(labels), 0),
            "means": np.array([f(x, n) for f, x, n in zip(means, columns, counts, strict=True)]),
            "medians": np.array([f(values) for f, values in zip(medians, columns, strict=True)]),
        }

    return release


def our_answers(scan: dsk.Scan, names: list[str]) -> dict[str, tuple[Any, Any]]:
    """Each question's answers, and their standard errors."""
    found, counts = scan.describe().sel(feature=names), scan.counts(TEXT)
    quartiles = scan.quantile(QUARTILES).sel(feature=names)
    histogram = scan.histogram(BINNED, EDGES)
    return {
        "counts": (found["count"].values, found.count_error.values),
        "categories": (counts.to_numpy(), counts.attrs["error"]),
        "means": (found["mean"].values, found.mean_error.values),
        "medians": (quartiles.values[1], quartiles.error.values[1]),
        "quartiles": (quartiles.values, quartiles.error.values),
        "deviations": (found["std"].values, found.std_error.values),
        "gaps": (found.missing.values, found.missing_error.values),
        "histogram": (histogram.values, histogram.error.values),
    }


def compare(table: pd.DataFrame, bounds: np.ndarray, releases: int) -> list[list[str]]:
    """A line for each question: its share, the two errors, and how often ours are covered."""
    numbers = table.drop(columns=TEXT)
    truths = {
        "counts": numbers.count(),
        "categories": table[TEXT]
        .value_counts()
        .reindex([*CATEGORIES[TEXT], "other"], fill_value=0),
        "means": numbers.mean(),
        "medians": numbers.median(),
        "quartiles": numbers.quantile(QUARTILES),
        "deviations": numbers.std(ddof=0),
        "gaps": numbers.isna().sum(),
        "histogram": pd.Series(np.histogram(table[BINNED], EDGES)[0]),
    }
    privacy = dsk.Privacy(EPSILON, DELTA, bounds=bounds)
    ours, theirs, covered = defaultdict(list), defaultdict(list), defaultdict(list)
    for _ in range(releases):
        scan = dsk.scan(table, 8, categories=CATEGORIES, privacy=privacy)
        for name, (values, errors) in our_answers(scan, list(numbers)).items():
            ours[name].append(values - truths[name].to_numpy())
            covered[name].append(abs(ours[name][-1]) <= 2 * errors)
    shares: dict[str, float] = defaultdict(float)
    for step in scan.privacy.steps:
        shares[step.name.removeprefix("rough ")] += step.share
    release = opendp_answers(table, bounds, shares)
    for _ in range(min(releases, _MOST_PEER_RELEASES)):
        for name, values in release().items():
            theirs[name].append(values - truths[name].to_numpy())

    def error(name: str, differences: list[np.ndarray]) -> str:
        if not differences:
            return ""
        size = np.sqrt(np.mean(np.square(differences), axis=0))
        if name in ("counts", "categories", "gaps", "histogram"):
            return f"{size.mean():.1f} rows"
        return f"{np.mean(size / numbers.std().to_numpy()):.2%}"

    return [
        [
            name,
            f"{shares[name]:.0%}" if theirs[name] else "",
            error(name, ours[name]),
            error(name, theirs[name]),
            f"{np.mean(covered[name]):.1%}",
        ]
        for name in truths
    ]


def _binned(rows: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    """Each value's tenth of its column in `table`, or its category."""
    codes = [pd.Categorical(rows[TEXT], [*CATEGORIES[TEXT], "other"]).codes]
    for name in table.columns.drop(TEXT):
        codes.append(np.searchsorted(table[name].quantile(np.arange(1, 10) / 10), rows[name]))
    return np.array(codes, np.int64)


def _distances(rows: pd.DataFrame, table: pd.DataFrame) -> list[float]:
    """The mean total variation distance of single columns, and of pairs."""
    both = _binned(rows, table), _binned(table, table)

    def distance(first: int, second: int) -> float:
        mine, true = (
            np.bincount(10 * c[first] + c[second], minlength=100) / c.shape[1] for c in both
        )
        return float(abs(mine - true).sum() / 2)

    places = range(len(both[0]))
    singles, pairs = (
        [distance(i, i) for i in places],
        [distance(*p) for p in combinations(places, 2)],
    )
    return [float(np.mean(singles)), float(np.mean(pairs))]


def _independent(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Rows from a noisy histogram of each column, of 128 even bins, with the whole budget."""
    noise, rows = (table.shape[1] / (2 * _whole_rho())) ** 0.5, {}

    def drawn(counts: np.ndarray) -> np.ndarray:
        weights = np.maximum(counts + rng.normal(0, noise, len(counts)), 0)
        return rng.choice(len(counts), len(table), p=weights / weights.sum())

    for name, side in zip(table.columns.drop(TEXT), CLOSE.T, strict=True):
        counts, edges = np.histogram(table[name], 128, tuple(side))
        rows[name] = edges[drawn(counts)] + rng.random(len(table)) * (edges[1] - edges[0])
    labels = np.array(CATEGORIES[TEXT])
    return pd.DataFrame(rows | {TEXT: labels[drawn(table[TEXT].value_counts()[labels].to_numpy())]})


def synthetic() -> None:
    """The median errors of synthetic rows, over three runs."""
    table = _housing().dropna()
    dp.enable_features("contrib")
    privacy, rng = dsk.Privacy(EPSILON, DELTA, bounds=CLOSE), np.random.default_rng(0)
    options = {"categories": CATEGORIES, "privacy": privacy}
    makers = {
        "`sketch(k=16, standardize=True).sample`": lambda: dsk.sketch(
            table, 16, standardize=True, **options
        ).sample(len(table), as_frame=True),
        "`scan().sketch.sample`": lambda: dsk.scan(table, **options).sketch.sample(
            len(table), as_frame=True
        ),
        "independent noisy histograms": lambda: _independent(table, rng),
    }
    lines = []
    for name, make in makers.items():
        errors = np.median([_distances(make(), table) for _ in range(3)], axis=0)
        lines.append([name, *(f"{error:.3f}" for error in errors)])
    publish(PAGE, "privacy-synthetic", ["Rows from", "Single columns", "Pairs"], lines)


def _housing() -> pd.DataFrame:
    return pd.read_csv(DATA / "housing.csv", dtype={TEXT: "category"})


def close() -> None:
    publish(PAGE, "privacy-scan-close", HEADER, compare(_housing(), CLOSE, 200))


def wide() -> None:
    publish(PAGE, "privacy-scan-wide", HEADER, compare(_housing(), WIDE, 200))


def main(names: Sequence[str] = ()) -> None:
    run_parts([close, wide, synthetic], names)


if __name__ == "__main__":
    main(sys.argv[1:])
