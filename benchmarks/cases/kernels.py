"""The landmark estimators against KernelPCA, Nystroem and KernelRidge."""

import numpy as np
from scipy.sparse.linalg import eigsh
from sklearn.decomposition import KernelPCA
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KernelCenterer

from sklearn_rla import NystromKernelRidge, NystromKPCA

from .. import datasets
from ..harness import Contest, Work, case


def _work(X, n_landmarks, products):
    """The kernel's columns, and ``products`` triangular or symmetric products."""
    flops = len(X) * n_landmarks * (2 * X.shape[1] + products * n_landmarks)
    return lambda: Work(double_flops=flops, n_bytes=X.nbytes)


@case("kpca-diamonds", "15,000 diamonds, 10 kernel principal components")
def kernel_pca():
    X, _ = datasets.diamonds(15_000)

    def solve_exactly():
        K = rbf_kernel(X, gamma=1 / 23)
        return eigsh(KernelCenterer().fit(K).transform(K, copy=False), 10)[0][::-1]

    exact = datasets.cached("kpca-diamonds", solve_exactly)

    def fitted(kind, **params):
        model = kind(10, kernel="rbf", gamma=1 / 23, random_state=0, **params)
        return lambda: model.fit(X).eigenvalues_

    return Contest(
        {"NystromKPCA": fitted(NystromKPCA)},
        {
            f"KernelPCA({solver})": fitted(KernelPCA, eigen_solver=solver)
            for solver in ("arpack", "randomized")
        },
        lambda values: {"eigenvalue error": np.abs(values / exact - 1).max()},
        {"fastest": (20, 50)},
        X.nbytes,
        _work(X, 500, 2),
    )


def _feature_maps(X, gamma, targets):
    def ours(landmarks):
        model = NystromKPCA(
            None, center=False, gamma=gamma, n_landmarks=1000, landmarks=landmarks
        )
        return lambda: model.set_params(random_state=0).fit_transform(X)

    peer = Nystroem(gamma=gamma, n_components=1000, random_state=0)
    return Contest(
        {"NystromKPCA": ours("rpcholesky"), "NystromKPCA(uniform)": ours("uniform")},
        {"Nystroem": lambda: peer.fit_transform(X)},
        lambda Z: {"trace error": 1 - np.vdot(Z, Z) / len(Z)},
        targets,
        X.nbytes,
        _work(X, 1000, 1),
    )


@case("nystroem-diamonds", "53,940 diamonds to features on 1,000 landmarks")
def feature_map():
    return _feature_maps(datasets.diamonds()[0], 0.25 / 23, {"Nystroem": (1, 2)})


@case("nystroem-fashion", "Fashion-MNIST, 60,000 x 784, on 1,000 landmarks")
def fashion():
    X = datasets.fashion_mnist()
    return _feature_maps(X, 1 / X.var(axis=0).sum(), {})


@case("ridge-diamonds", "12,000 diamonds, kernel ridge regression of log price")
def kernel_ridge():
    X, y = datasets.diamonds(17_000)
    train, test = slice(12_000), slice(12_000, None)
    params = {"kernel": "rbf", "gamma": 0.25 / 23}

    def fitted(model):
        return lambda: model.fit(X[train], y[train])

    def ours(**more):
        return fitted(NystromKernelRidge(0.01, random_state=0, **params, **more))

    features = Nystroem(n_components=500, random_state=0, **params)
    return Contest(
        {
            "NystromKernelRidge": ours(),
            "NystromKernelRidge(no intercept)": ours(fit_intercept=False),
            "NystromKernelRidge(full)": ours(solver="full", fit_intercept=False),
        },
        {
            "KernelRidge": fitted(KernelRidge(0.01, **params)),
            "Nystroem + Ridge": fitted(make_pipeline(features, Ridge(0.01))),
        },
        lambda model: {"1 - test R2": 1 - model.score(X[test], y[test])},
        {"KernelRidge": (20, 70)},
        X[train].nbytes,
        _work(X[train], 500, 2),
    )


@case("kpca-million", "1,000,000 x 20, 500 landmarks, 10 components, under 2 GB")
def million():
    X = np.random.default_rng(0).standard_normal((1_000_000, 20)) * 0.9 ** np.arange(20)
    model = NystromKPCA(10, n_landmarks=500, random_state=0)
    return Contest(
        {"NystromKPCA": lambda: model.fit(X)},
        {},
        lambda fitted: {"trace error": fitted.approximation_error_},
        input_bytes=X.nbytes,
        work=_work(X, 500, 1),
    )
