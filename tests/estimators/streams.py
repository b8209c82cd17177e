"""Feeding a stream, and judging the components that come of it."""

import itertools

import numpy as np


def stream(model, X, cuts, weights=None):
    for start, stop in itertools.pairwise([0, *cuts, X.shape[0]]):
        extra = {} if weights is None else {"sample_weight": weights[start:stop]}
        model.partial_fit(X[start:stop], **extra)
    return model


def true_error(model, X):
    X, V = X - model.mean_, model.components_
    return np.linalg.norm(X - X @ V.T @ V) / np.linalg.norm(X)


def excess(model, X):
    """The Frobenius error, as a share above the least possible."""
    values = np.linalg.svd(X - model.mean_, compute_uv=False)
    best = np.linalg.norm(values[model.n_components_ :]) / np.linalg.norm(values)
    return true_error(model, X) / best - 1
