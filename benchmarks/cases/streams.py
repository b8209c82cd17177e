"""SketchySVD and RandomizedSVD.partial_fit against IncrementalPCA."""

import itertools

import numpy as np
from sklearn.base import clone
from sklearn.decomposition import IncrementalPCA

from sklearn_rla import RandomizedSVD, SketchySVD

from .. import datasets
from ..harness import Contest, Work, case
from .svd import svd_accuracy

RANK = 50
SKETCHY = SketchySVD(RANK, center=True, random_state=0)
INCREMENTAL = RandomizedSVD(RANK, center=True, random_state=0)
PEER = IncrementalPCA(RANK)


def streamed(estimator, X, batch=1000, *, first=None, repeats=1, dense=False):
    """Return a contender that feeds every batch, then asks for the result."""
    edges = [0, *range(first or batch, X.shape[0], batch), X.shape[0]]

    def run():
        model = clone(estimator)
        for _ in range(repeats):
            for start, stop in itertools.pairwise(edges):
                model.partial_fit(X[start:stop].toarray() if dense else X[start:stop])
        return model.singular_values_ / np.sqrt(repeats), model.components_

    return run


def _exact(X):
    return np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(X.T) * (len(X) - 1))[::-1]))


def _wide():
    exact = 1 / np.arange(1.0, 4001)
    X = datasets.with_spectrum(20_000, exact)
    X += np.random.default_rng(1).standard_normal(4000) * X.std()
    return X, svd_accuracy(X, exact, center=True)


@case("stream-fashion", "Fashion-MNIST in batches of 1,000, k=50, centred")
def fashion():
    X = datasets.fashion_mnist()
    return Contest(
        {"SketchySVD": streamed(SKETCHY, X)},
        {"IncrementalPCA": streamed(PEER, X)},
        svd_accuracy(X, _exact(X), center=True),
        {"IncrementalPCA": (10, 20)},
        X.nbytes,
        lambda: Work(X.size * X.shape[1], n_bytes=X.nbytes),
    )


@case("stream-wide", "20,000 x 4,000, spectrum 1/j, batches of 1,000, k=50, centred")
def wide():
    X, accuracy = _wide()
    return Contest(
        {"SketchySVD": streamed(SKETCHY, X)},
        {"IncrementalPCA": streamed(PEER, X)},
        accuracy,
        {"IncrementalPCA": (10, 25)},
        X.nbytes,
        lambda: Work(4 * X.size * 6 * RANK, n_bytes=X.nbytes),
    )


@case("stream-update", "The same stream through RandomizedSVD.partial_fit")
def update():
    X, accuracy = _wide()
    return Contest(
        {"RandomizedSVD": streamed(INCREMENTAL, X)},
        {"IncrementalPCA": streamed(PEER, X)},
        accuracy,
        {"IncrementalPCA": (3, None)},
        X.nbytes,
    )
