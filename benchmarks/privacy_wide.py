"""Private k-means of embeddings, beside plain noisy Lloyd's algorithm.

`python -m benchmarks.privacy_wide losses` runs one part alone; so does `times`.
"""

import sys
import warnings
from functools import partial

import numpy as np
import scipy.sparse
from sklearn.preprocessing import normalize

import dask_sketch as dsk
from benchmarks.datasets import stream
from benchmarks.harness import publish, run_parts, timed
from benchmarks.privacy_trials import PAGE, quick_noise
from dask_sketch.privacy import noise
from dask_sketch.privacy.accounting import gaussian_mu
from dask_sketch.threads import in_parallel, one_blas_thread

N, D, K = 200_000, 384, 50
EPSILON, DELTA = 1.0, 1e-6
SPREADS, STEPS, RUNS = (2, 1), (5, 10), 3
OURS = "`KMeans(50, privacy=...)`"
_BLOCK = 4096  # rows that the peer works on at a time, so that they stay in the cache
_GRID = 2.0**-20  # OpenDP's noise is in whole numbers of this


def zipf_vectors(spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors in clusters whose sizes fall as 1, 1/2, 1/3 and so on; and the clusters' means.

    Before it is scaled, a row lies `spread` times as far from its centre as that does from zero.
    """
    rng = stream(0)
    centers, shares = rng.standard_normal((K, D), "f4"), 1 / np.arange(1, K + 1)
    labels = rng.choice(K, N, p=shares / shares.sum())
    rows = rng.standard_normal((N, D), "f4")
    rows *= spread
    rows += centers[labels]
    rows = normalize(rows, copy=False)
    return rows, np.array([rows[labels == label].mean(axis=0) for label in range(K)])


def noisy_lloyd(rows: np.ndarray, seed: int, *, steps: int, secure: bool = False) -> np.ndarray:
    """Lloyd's algorithm from random directions, with Gaussian noise on each count and sum.

    It trusts the rows to have unit length. A row goes to the centre at the least angle, which gives
    a lower loss than the least distance does. Its noise is NumPy's, or OpenDP's if `secure`.
    """
    rng = np.random.default_rng(seed)
    count_factor = D**-0.25  # beside 1 on a row
    deviation = np.sqrt(steps * (1 + count_factor**2)) / gaussian_mu(EPSILON, DELTA)
    centers = rng.standard_normal((K, D))
    for _ in range(steps):
        if secure:
            draws = _GRID * noise.perturb(np.zeros(K * (D + 1), np.int64), deviation / _GRID, True)
        else:
            draws = rng.normal(0, deviation, K * (D + 1))
        counts, sums = _cluster_sums(rows, normalize(centers).astype("f4"))
        counts, sums = counts + draws[:K] / count_factor, sums + draws[K:].reshape(K, D)
        centers = sums / np.maximum(counts, np.linalg.norm(sums, axis=1))[:, None]
    return centers


def _cluster_sums(rows: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The count and the sum of the rows that are nearest to each unit centre, on all cores."""
    k, counts, sums = len(centers), [], []

    def work(first: int, last: int) -> None:
        for start in range(first * _BLOCK, last * _BLOCK, _BLOCK):
            block = rows[start : start + _BLOCK]
            labels, n = (block @ centers.T).argmax(axis=1), len(block)
            members = scipy.sparse.csc_array((np.ones(n, "f4"), labels, np.arange(n + 1)), (k, n))
            counts.append(np.bincount(labels, minlength=k))
            sums.append(members @ block)

    with one_blas_thread():
        in_parallel(work, -(-len(rows) // _BLOCK), rows.size * k)
    return np.sum(counts, axis=0), np.sum(sums, axis=0)


def _ours(rows: np.ndarray, seed: int) -> np.ndarray:
    privacy = dsk.Privacy(EPSILON, DELTA, norm=1)
    return dsk.KMeans(K, privacy=privacy, random_state=seed).fit(rows).cluster_centers_


def _loss(rows: np.ndarray, centers: np.ndarray) -> float:
    """The mean squared distance from some of these unit vectors to their nearest centres."""
    centers = centers.astype("f4")
    return 1 + float((np.square(centers).sum(axis=1) - 2 * rows[::4] @ centers.T).min(1).mean())


def losses() -> None:
    fits = {OURS: _ours}
    for steps in STEPS:
        fits[f"Noisy Lloyd, {steps} steps"] = partial(noisy_lloyd, steps=steps)
    columns = []
    for spread in SPREADS:
        rows, true_centers = zipf_vectors(spread)
        least = _loss(rows, true_centers)
        with quick_noise():
            found = [
                [_loss(rows, fit(rows, seed)) for seed in range(RUNS)] for fit in fits.values()
            ]
        columns.append([f"{min(each) / least:.3f} to {max(each) / least:.3f}" for each in found])
    header = ["", *(f"Relative loss, spread {spread}" for spread in SPREADS)]
    publish(PAGE, "privacy-wide", header, list(zip(fits, *columns, strict=True)))


def times() -> None:
    rows, _ = zipf_vectors(SPREADS[0])
    _ours(rows[:2000], 0)  # to load the kernels
    ours = timed(partial(_ours, rows, 0))[0]
    lines = [[OURS, "OpenDP", f"{ours:.1f}", ""]]
    for secure, source in (True, "OpenDP"), (False, "NumPy"):
        for steps in STEPS:
            seconds = timed(partial(noisy_lloyd, rows, 0, steps=steps, secure=secure))[0]
            name = f"Noisy Lloyd, {steps} steps"
            lines.append([name, source, f"{seconds:.1f}", f"{ours / seconds:.1f}"])
    publish(PAGE, "privacy-wide-times", ["", "Noise from", "Seconds", "Ours over this"], lines)


def main() -> None:
    warnings.simplefilter("ignore", dsk.SketchWarning)
    run_parts([losses, times], sys.argv[1:])


if __name__ == "__main__":
    main()
