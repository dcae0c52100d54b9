"""A single-cell analysis from raw counts on disk: beside scanpy, and on a million cells."""

import json
import sys
import warnings

import h5py
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.pipeline import make_pipeline

import dask_sketch as dsk
from benchmarks.harness import WORK, in_process, publish, timed
from dask_sketch.io.arrays.compressed import Compressed

PAGE = "docs/scan-methods.md"
N_GENES, N_TYPES, N_MARKERS = 20_000, 30, 10
SMALL, LARGE = (50_000, 1500), (1_000_000, 300)  # cells, and the usual molecules in each
WARM_UP = (8500, 100)
STAGES = "read, normalise, choose genes, PCA and scores", "markers", "15 neighbours"


def made(n_cells, depth):
    """The path of simulated counts. Each type of cell makes more of 200 genes of its own."""
    import anndata

    path = WORK / f"cells-{n_cells}-{depth}.h5ad"
    if path.exists():
        return path
    rng = np.random.default_rng(0)
    rates = np.tile(rng.lognormal(0, 1.5, N_GENES), (N_TYPES, 1))
    for own in rates:
        own[rng.choice(N_GENES, 200, replace=False)] *= rng.lognormal(3, 0.5, 200)
    levels = (np.arange(2**18) + 0.5) / 2**18
    genes = np.array([np.searchsorted(own.cumsum() / own.sum(), levels) for own in rates], np.int32)
    types = rng.choice(N_TYPES, n_cells, p=rng.dirichlet(np.full(N_TYPES, 5.0)))

    def counts(start):
        own = types[start : start + 5000]
        depths = np.ceil(depth * rng.lognormal(0, 0.4, len(own))).astype(int)
        drawn = genes[np.repeat(own, depths), rng.integers(len(levels), size=depths.sum())]
        parts = np.ones(len(drawn), np.float32), drawn, np.r_[0, depths.cumsum()].astype(np.int32)
        matrix = scipy.sparse.csr_matrix(parts, (len(own), N_GENES))
        matrix.sum_duplicates()
        return matrix

    path.parent.mkdir(parents=True, exist_ok=True)
    cells = [f"cell{i}" for i in range(n_cells)]
    obs = pd.DataFrame({"type": pd.Categorical(types.astype(str))}, cells)
    var = pd.DataFrame(index=[f"gene{j}" for j in range(N_GENES)])
    unfinished = path.with_suffix(".part")
    anndata.AnnData(obs=obs, var=var).write_h5ad(unfinished)
    with h5py.File(unfinished, "r+") as file:
        anndata.io.write_elem(file, "X", counts(0))
        for start in range(5000, n_cells, 5000):
            anndata.io.sparse_dataset(file["X"]).append(counts(start))
    return unfinished.rename(path)


def pipeline():
    pca = dsk.PCA(50, standardize=True, clip=10)
    return make_pipeline(dsk.LogNormalizer(), dsk.VariableFeatures(2000), pca)


def markers(logged, labels):
    """Each group's genes with the largest Welch t against the other cells."""
    stats = dsk.scan(logged, 0, by=labels, random_state=0).describe()
    n, mean, squares = stats["count"], stats["mean"], stats["std"] ** 2 + stats["mean"] ** 2
    n_rest = n.sum("group") - n
    rest, rest_squares = (((n * x).sum("group") - n * x) / n_rest for x in (mean, squares))
    error = np.sqrt(stats["std"] ** 2 / (n - 1) + (rest_squares - rest**2) / (n_rest - 1))
    scores = ((mean - rest) / error).to_pandas()
    return pd.DataFrame({group: t.nlargest(N_MARKERS).index for group, t in scores.iterrows()})


def ours(path):
    """Yields the result of each of `STAGES`."""
    steps = pipeline()
    scores = steps.fit_transform(path).values
    yield steps[1].get_feature_names_out(), steps[2].components_, steps[2].explained_variance_
    yield markers(steps[0].transform(path), "type")
    yield dsk.NearestNeighbors(15).fit(scores).kneighbors()


def theirs(path):
    import scanpy

    adata = scanpy.read_h5ad(path)
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    scanpy.pp.log1p(adata)
    scanpy.pp.highly_variable_genes(adata, n_top_genes=2000)
    chosen = adata[:, adata.var["highly_variable"]].copy()
    scanpy.pp.scale(chosen, max_value=10)
    scanpy.pp.pca(chosen, 50, svd_solver="covariance_eigh")  # exact, as ours is
    yield chosen.var_names, chosen.varm["PCs"].T, chosen.uns["pca"]["variance"]
    scanpy.tl.rank_genes_groups(adata, "type", method="t-test", n_genes=N_MARKERS)
    yield pd.DataFrame(adata.uns["rank_genes_groups"]["names"])
    from pynndescent import NNDescent  # what scanpy calls, without the work that it adds

    yield NNDescent(chosen.obsm["X_pca"], n_neighbors=15, n_jobs=-1).neighbor_graph


def n_stored(path):
    with h5py.File(path) as file:
        return len(file["X/data"])


def agreement(mine, peer):
    """Of the genes, the components and their variances."""
    shared, at, their_at = np.intersect1d(mine[0], peer[0], return_indices=True)
    cosines = abs(np.sum(mine[1][:, at] * peer[1][:, their_at], axis=1))
    return [
        ["genes in common", f"{len(shared):,} of {len(peer[0]):,}"],
        ["least cosine of the 50 components", f"{cosines.min():.5f}"],
        ["largest relative difference of a variance", f"{abs(mine[2] / peer[2] - 1).max():.0e}"],
    ]


def beside_scanpy():
    """Each stage in turn, after the same stage on a few cells. The table grows as they end."""
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
    small, path, lines, total = made(*WARM_UP), made(*SMALL), [], np.zeros(2)
    analyses = [(analysis(small), analysis(path)) for analysis in (ours, theirs)]

    def add_line(stage, mine, peer):
        lines.append([stage, f"{mine:.1f}", f"{peer:.1f}", f"{peer / mine:.1f}×"])
        header = ["Stage", "dask-sketch, s", "scanpy, s", "Speed-up"]
        publish(PAGE, "cells-speed", header, lines)

    for stage in STAGES:
        found = []
        for warm_up, analysis in analyses:
            next(warm_up)
            found.append(timed(analysis.__next__))
            print(f"{stage}: {found[-1][0]:.1f} s", flush=True)
        seconds, (mine, peer) = zip(*found, strict=True)
        total += seconds
        add_line(stage, *seconds)
        if stage == STAGES[0]:
            publish(PAGE, "cells-match", ["Measure", "Value"], agreement(mine, peer))
        elif stage == "markers":
            same = sum(len({*mine[group]} & {*peer[group]}) for group in mine)
            print(f"{same} of {mine.size} markers are in common.", flush=True)
    add_line("all", *total)


def analyse_large(path):
    """Runs in a process of its own, and prints how often each stage read the cells."""
    lengths, read = [], Compressed.lines

    def lines(self, start, stop):
        lengths.append(stop - start)
        return read(self, start, stop)

    Compressed.lines = lines
    steps = pipeline()
    scores = steps.fit_transform(path).astype(np.float32).compute()
    for_scores = sum(lengths)
    search = dsk.NearestNeighbors(15).fit(scores)
    graph = search.kneighbors_graph()
    recall = search.recall_
    del search
    labels = dsk.KMeans(N_TYPES, random_state=0).fit_predict(scores)
    table = markers(steps[0].transform(path), labels)
    assert graph.nnz == 15 * len(scores) and table.shape == (N_MARKERS, N_TYPES)
    print(json.dumps([for_scores / len(scores), (sum(lengths) - for_scores) / len(scores), recall]))


def million():
    path = made(*LARGE)
    output, peak = in_process("benchmarks.cells", "analyse_large", path)
    for_scores, for_markers, recall = json.loads(output.splitlines()[-1])
    lines = [
        ["stored values for each cell", f"{n_stored(path) / LARGE[0]:,.0f}"],
        ["size of the file", f"{path.stat().st_size / 1e9:.1f} GB"],
        ["peak resident memory", f"{peak / 1e9:.2f} GB"],
        ["reads for the genes, the PCA and the scores", f"{for_scores:.2f}"],
        ["reads for the markers", f"{for_markers:.2f}"],
        ["recall of the 15 neighbours", f"{recall:.3f}"],
    ]
    publish(PAGE, "cells-million", ["Measure", "Value"], lines)


def main():
    beside_scanpy()
    million()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (analyse_large, beside_scanpy, million)}
    name, *arguments = sys.argv[1:] or ["main"]
    (parts | {"main": main})[name](*arguments)
