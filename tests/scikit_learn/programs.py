"""Ordinary scikit-learn programs. The test runs each as it is, and with three imports changed.

Each returns what its author would look at, in a form that does not depend on the order of clusters.
"""

import pickle

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_iris, load_sample_image, load_wine, make_blobs
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, cross_val_score, train_test_split
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler


def choose_k_by_elbow_and_silhouette():
    X, _ = make_blobs(1500, centers=[[0, 0], [7, 0], [0, 9], [9, 9]], random_state=0)
    models = {k: KMeans(n_clusters=k, n_init=10, random_state=0).fit(X) for k in range(2, 6)}
    silhouettes = {k: silhouette_score(X, model.labels_) for k, model in models.items()}
    return {
        "inertias": [model.inertia_ for model in models.values()],
        "best": max(silhouettes, key=silhouettes.get),
        "sizes": sorted(np.bincount(models[4].labels_)),
    }


def quantize_a_photograph():
    pixels = load_sample_image("flower.jpg")[::4, ::4].reshape(-1, 3).astype(np.float32) / 255
    kmeans = KMeans(8, n_init=4, max_iter=100, tol=1e-4, random_state=0).fit(pixels)
    image = kmeans.cluster_centers_[kmeans.predict(pixels)]
    return {"error": np.mean((image - pixels) ** 2), "score": kmeans.score(pixels)}


def place_depots_by_population_from_given_sites():
    towns, _ = make_blobs(600, centers=3, cluster_std=1.5, random_state=1)
    people = np.random.default_rng(0).lognormal(size=600)
    kmeans = KMeans(3, init=towns[:3], n_init=1).fit(towns, sample_weight=people)
    kmeans = pickle.loads(pickle.dumps(kmeans))
    return {
        "depots": kmeans.cluster_centers_,
        "served": np.bincount(kmeans.labels_, people),
        "journey": kmeans.transform(towns).min(axis=1).mean(),
        "stopped": 1 <= kmeans.n_iter_ < kmeans.max_iter,
    }


def cluster_documents():
    rng = np.random.default_rng(0)
    topics = [[f"{topic}{i}" for i in range(30)] for topic in ("sport", "food", "law")]
    truth = rng.integers(3, size=300)
    texts = [
        " ".join([*rng.choice(topics[t], 12), *rng.choice(np.ravel(topics), 4)]) for t in truth
    ]
    pipeline = make_pipeline(TfidfVectorizer(), KMeans(3, n_init=5, random_state=0))
    labels = pipeline.fit_predict(texts)
    words = pipeline[0].get_feature_names_out()[pipeline[-1].cluster_centers_.argmax(axis=1)]
    return {
        "agreement": adjusted_rand_score(truth, labels),
        "inertia": pipeline[-1].inertia_,
        "words": sorted(words),
    }


def compress_and_rebuild_digits():
    X = load_digits().data
    pca = PCA(0.9, svd_solver="full")
    rebuilt = pca.inverse_transform(pca.fit_transform(X))
    return {
        "kept": pca.n_components_,
        "scree": np.cumsum(pca.explained_variance_ratio_),
        "singular values": pca.singular_values_,
        "noise": pca.noise_variance_,
        "error": np.mean((X - rebuilt) ** 2),
    }


def tune_a_whitened_classifier():
    X, y = load_wine(return_X_y=True)
    steps = [
        ("scale", StandardScaler()),
        ("pca", PCA(whiten=True)),
        ("classify", LogisticRegression()),
    ]
    search = GridSearchCV(Pipeline(steps), {"pca__n_components": [1, 2, 5]}, cv=3).fit(X, y)
    return {"best": search.best_params_, "scores": search.cv_results_["mean_test_score"]}


def tabulate_loadings_with_pandas():
    frame = load_iris(as_frame=True).data.set_axis(range(100, 250))
    pca = PCA(n_components=2).set_output(transform="pandas")
    scores = pca.fit_transform(frame)
    loadings = pd.DataFrame(pca.components_.T, pca.feature_names_in_, pca.get_feature_names_out())
    return {
        "columns": list(scores.columns),
        "index": list(scores.index),
        "scores": scores.to_numpy(),
        "leading": loadings.abs().idxmax().tolist(),
        "held out": cross_val_score(clone(pca), frame.to_numpy(), cv=3),
    }


def select_a_mixture_by_bic():
    X, _ = make_blobs(1200, centers=[[0, 0], [8, 0], [0, 8]], random_state=0)
    X = X @ [[1.0, 0.6], [0.0, 0.5]]
    bics = {
        (k, form): GaussianMixture(k, covariance_type=form, n_init=2, random_state=0).fit(X).bic(X)
        for k in (1, 2, 3, 4)
        for form in ("diag", "tied", "full")
    }
    return {"best": min(bics, key=bics.get), "bic": min(bics.values()), "one": bics[1, "full"]}


def flag_anomalies_by_density():
    X, _ = make_blobs(2000, n_features=3, centers=3, random_state=2)
    train, test = train_test_split(X, random_state=0)
    test[:10] += 15
    mixture = GaussianMixture(3, covariance_type="full", reg_covar=1e-5, random_state=0).fit(train)
    threshold = np.percentile(mixture.score_samples(train), 0.5)
    return {
        "caught": (mixture.score_samples(test)[:10] < threshold).sum(),
        "threshold": threshold,
        "normal": mixture.score(test[10:]),
        "converged": mixture.converged_,
        "bound": mixture.lower_bound_,
    }


def classify_iris_from_known_means():
    X, y = load_iris(return_X_y=True)
    means = np.array([X[y == label].mean(axis=0) for label in range(3)])
    mixture = GaussianMixture(3, covariance_type="full", means_init=means, tol=1e-6, random_state=0)
    labels = mixture.fit_predict(X)
    drawn, components = mixture.sample(50)
    return {
        "accuracy": np.mean(labels == y),
        "weights": mixture.weights_,
        "means": mixture.means_,
        "precisions": np.linalg.slogdet(mixture.precisions_)[1],
        "sure": mixture.predict_proba(X).max(axis=1).mean(),
        "drawn": (drawn.shape, components.shape) == ((50, 4), (50,)),
    }
