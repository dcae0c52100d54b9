"""The benchmarks' data. docs/performance.md says where the real files come from."""

import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
import zarr

from benchmarks.harness import ROOT, WORK

DATA = Path(os.environ.get("DASK_SKETCH_DATA", ROOT.parent / "shared" / "data"))
FASHION = Path(os.environ.get("DASK_SKETCH_FASHION", "/usr/share/datasets/fashion-mnist"))
WORDNET = Path(os.environ.get("DASK_SKETCH_WORDNET", "/usr/share/wordnet"))
EMBEDDER = "Xenova/all-MiniLM-L6-v2"

# The number of clusters asked of each real data set.
CLUSTERS = {
    "pendigits": 10,
    "letter": 26,
    "zipcodes": 12,
    "shuttle": 7,
    "housing": 10,
    "pixels": 16,
    "fashion": 10,
}


def real(name: str) -> np.ndarray:
    """A real data set as (n, d) floats. Raises `FileNotFoundError` if it is not installed."""
    if name == "pixels":
        from sklearn.datasets import load_sample_images

        return np.concatenate([i.reshape(-1, 3) for i in load_sample_images().images]).astype("f4")
    if name == "patches":
        from sklearn.datasets import load_sample_images
        from sklearn.feature_extraction.image import extract_patches_2d

        parts = [
            extract_patches_2d(image, (6, 6), max_patches=100_000, random_state=0)
            for image in load_sample_images().images
        ]
        return np.concatenate(parts).reshape(-1, 108).astype("f4")
    if name == "glosses":
        if not (path := WORK / "glosses.npy").exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, embeddings(definitions()))
        return np.load(path)
    if name == "fashion":
        files = (FASHION / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k"))
        pixels = b"".join(gzip.decompress(file.read_bytes())[16:] for file in files)
        return np.frombuffer(pixels, np.uint8).reshape(-1, 784).astype("f4")
    if name == "zipcodes":
        return pd.read_csv(DATA / "zipcodes.csv")[["latitude", "longitude"]].dropna().to_numpy()
    if name == "housing":
        return pd.read_csv(DATA / "housing.csv").select_dtypes("number").dropna().to_numpy()
    return pd.read_csv(DATA / f"{name}.csv.gz").iloc[:, :-1].to_numpy(float)


def labels(name: str) -> np.ndarray:
    """The class of each row of pendigits, letter or shuttle."""
    return np.array(pd.read_csv(DATA / f"{name}.csv.gz").iloc[:, -1].tolist())


def definitions() -> list[str]:
    """WordNet's 117,659 definitions, each cut at its first semicolon."""
    files = (WORDNET / f"data.{part}" for part in ("noun", "verb", "adj", "adv"))
    lines = (line for file in files for line in file.read_text("latin-1").splitlines())
    return [line.partition("|")[2].split(";")[0].strip() for line in lines if line[0] != " "]


def embeddings(texts: list[str], batch: int = 128) -> np.ndarray:
    """all-MiniLM-L6-v2's embedding of each text: the mean over tokens, at unit length."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(EMBEDDER, "tokenizer.json"))
    tokenizer.padding = None
    tokens = [encoding.ids for encoding in tokenizer.compile().encode_batch(texts)]
    model = onnxruntime.InferenceSession(hf_hub_download(EMBEDDER, "onnx/model_quantized.onnx"))
    lengths, result = np.array([len(ids) for ids in tokens]), np.empty((len(texts), 384), "f4")
    for length in np.unique(lengths):  # texts of one length need no padding
        alike = np.flatnonzero(lengths == length)
        for chosen in np.split(alike, range(batch, len(alike), batch)):
            ids = np.array([tokens[i] for i in chosen], np.int64)
            inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
            result[chosen] = model.run(None, inputs)[0].mean(axis=1)
    return result / np.linalg.norm(result, axis=1, keepdims=True)


def stream(seed: int) -> np.random.Generator:
    """For data, apart from `default_rng(seed)`: a decoder would start on the true centres."""
    return np.random.default_rng([seed, 1])


def gaussian_centers(
    k: int, d: int, rng: np.random.Generator, separation: float = 2.5
) -> np.ndarray:
    """Centres for unit Gaussians, about as well separated in any dimension."""
    return separation * k ** (1 / d) * rng.standard_normal((k, d))


def gaussians(n: int, k: int, d: int, seed: int, separation: float = 2.5) -> np.ndarray:
    """`n` rows from `k` unit Gaussians of equal weight."""
    rng = stream(seed)
    centers = gaussian_centers(k, d, rng, separation)
    return centers[rng.integers(k, size=n)] + rng.standard_normal((n, d))


def archive(n: int = 8_000_000, d: int = 32, k: int = 16, chunk: int = 125_000) -> Path:
    """A float32 zarr array of `k` Gaussians, with zarr's default codecs. Written once."""
    path = WORK / f"gaussians-{n}x{d}-{k}-{chunk}.zarr"
    if not path.exists():
        draft = path.with_suffix(".draft")
        array = zarr.create_array(
            draft, shape=(n, d), chunks=(chunk, d), dtype="f4", overwrite=True
        )
        rng = stream(0)
        centers = gaussian_centers(k, d, rng).astype("f4")
        for start in range(0, n, chunk):
            count = min(chunk, n - start)
            noise = rng.standard_normal((count, d), "f4")
            array[start : start + count] = centers[rng.integers(k, size=count)] + noise
        draft.rename(path)
    return path


def kmeans_loss(rows: np.ndarray, centers: np.ndarray) -> float:
    """The mean squared distance to the nearest centre."""
    from sklearn.metrics import pairwise_distances_argmin_min

    mean = rows.mean(axis=0, dtype=float)
    total = sum(
        np.square(pairwise_distances_argmin_min(part - mean, centers - mean)[1]).sum()
        for part in np.array_split(rows, max(1, rows.size // 2**23))
    )
    return float(total) / len(rows)
