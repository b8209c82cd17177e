"""Swap PCA for RandomizedSVD in a pipeline, and compare time and error.

The data is 20,000 colour patches from the two photographs that ship with
scikit-learn. The task is to tell which photograph a patch comes from.
"""

import time

import numpy as np
from sklearn.datasets import load_sample_images
from sklearn.decomposition import PCA
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from sklearn_rla import RandomizedSVD

patches = [
    extract_patches_2d(image, (24, 24), max_patches=10_000, random_state=0)
    for image in load_sample_images().images
]
X = np.concatenate(patches).reshape(20_000, -1) / 255
y = np.repeat([0, 1], 10_000)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
print(f"{X_train.shape[0]:,} patches of {X_train.shape[1]:,} values, 40 components")

for reducer in (
    PCA(40, whiten=True, random_state=0),
    RandomizedSVD(40, center=True, whiten=True, random_state=0),
):
    start = time.perf_counter()
    model = make_pipeline(reducer, LogisticRegression()).fit(X_train, y_train)
    seconds = time.perf_counter() - start
    missed = X_train - reducer.inverse_transform(reducer.transform(X_train))
    error = np.linalg.norm(missed) / np.linalg.norm(X_train - reducer.mean_)
    print(
        f"{type(reducer).__name__:>13}: {seconds:.2f} s, reconstruction error "
        f"{error:.5f}, test accuracy {model.score(X_test, y_test):.3f}"
    )
print(f"RandomizedSVD reports its own error: {reducer.approximation_error_:.5f}")
