"""RandomizedSVD against TruncatedSVD, PCA, svds and fbpca."""

import numpy as np
from scipy.sparse.linalg import svds
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA, TruncatedSVD

from sklearn_rla import RandomizedSVD

from .. import datasets
from ..harness import Contest, Work, case


def svd_accuracy(X, exact, center=False):
    """Return the function that judges a pair of singular values and components."""
    mean = np.asarray(X.mean(axis=0)).ravel() * center
    total = (X.data @ X.data if hasattr(X, "nnz") else np.vdot(X, X)) - X.shape[0] * (
        mean @ mean
    )

    def accuracy(result):
        values, components = result
        best = exact[: len(values)]
        basis = np.linalg.qr(np.asarray(components, float).T)[0]
        kept = np.linalg.norm(X @ basis - mean @ basis) ** 2
        return {
            "excess": np.sqrt((total - kept) / (total - best @ best)) - 1,
            "value error": np.abs(np.sort(values)[::-1] / best - 1).max(),
        }

    return accuracy


def fitted(estimator, X):
    """Return a contender that fits, and gives singular values and components."""

    def run():
        estimator.fit(X)
        return estimator.singular_values_, estimator.components_

    return run


def _fbpca(X, rank, center):
    import fbpca

    return lambda: fbpca.pca(X, rank, raw=not center)[1:]


def _dense(power, center):
    exact = np.arange(1.0, 4001) ** -power
    X = datasets.with_spectrum(20_000, exact)
    if center:
        X += np.random.default_rng(1).standard_normal(4000) * X.std()
    peer = (PCA if center else TruncatedSVD)(50, random_state=0)
    name = type(peer).__name__
    ours = RandomizedSVD(50, center=center, random_state=0)
    return Contest(
        {"RandomizedSVD": fitted(ours, X)},
        {name: fitted(peer, X), "fbpca": _fbpca(X, 50, center)},
        svd_accuracy(X, exact, center),
        {name: (3, 5)},
        X.nbytes,
        lambda: Work(
            single_flops=4 * X.size * 32 * (ours.n_iter_ + 1),
            n_bytes=X.nbytes * (ours.n_iter_ + 2),
        ),
    )


for _label, _power in (("1/j", 1), ("1/sqrt(j)", 0.5)):
    for _family, _center in (("svd", False), ("pca", True)):
        case(
            f"{_family}-dense-{'fast' if _power == 1 else 'slow'}",
            f"20,000 x 4,000, spectrum {_label}, k=50{', centred' * _center}",
        )(lambda power=_power, center=_center: _dense(power, center))


@case("svd-wordnet", "WordNet TF-IDF, 117,659 x 34,407 sparse, k=100")
def wordnet():
    X = datasets.wordnet()
    exact = datasets.cached("wordnet-values", lambda: svds(X, 100, tol=0)[1][::-1])

    def by_svds(solver):
        return lambda: svds(X, 100, solver=solver, random_state=0)[1:]

    def work():
        # Blocks of 24: two sparse products, and two sweeps over the growing basis.
        steps, n_cols = ours.n_iter_ + 1, X.shape[1]
        basis = n_cols * 24 * steps * (steps + 1) / 2
        flops = 4 * 24 * (X.nnz * steps + basis)
        return Work(0, flops, 2 * steps * X.nnz * (8 + 24 * 4) + 2 * 4 * basis)

    ours = RandomizedSVD(100, random_state=0)
    return Contest(
        {"RandomizedSVD": fitted(ours, X)},
        {
            "TruncatedSVD": fitted(TruncatedSVD(100, random_state=0), X),
            "svds ARPACK": by_svds("arpack"),
            "svds PROPACK": by_svds("propack"),
            "fbpca": _fbpca(X, 100, False),
        },
        svd_accuracy(X, exact),
        {"TruncatedSVD": (5, 10), "svds ARPACK": (2, 4), "svds PROPACK": (2, 4)},
        work=work,
    )


def _against_pca(X, rank, target, work=None):
    exact = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(X.T) * (len(X) - 1))[::-1]))
    return Contest(
        {"RandomizedSVD": fitted(RandomizedSVD(rank, center=True, random_state=0), X)},
        {"PCA": fitted(PCA(rank, random_state=0), X), "fbpca": _fbpca(X, rank, True)},
        svd_accuracy(X, exact, center=True),
        {"PCA": target},
        X.nbytes,
        work,
    )


@case("pca-fashion", "Fashion-MNIST, 60,000 x 784, k=50, centred")
def fashion():
    X = datasets.fashion_mnist()
    work = Work(single_flops=X.size * X.shape[1], n_bytes=2 * X.nbytes)
    return _against_pca(X, 50, (0.9, 1.5), lambda: work)


@case("pca-digits", "Digits, 1,797 x 64, k=10, centred")
def digits():
    return _against_pca(load_digits().data, 10, (1 / 1.5, None))
