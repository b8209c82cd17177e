"""Random feature maps, and kernel PCA on a stream of them."""

import numpy as np
from scipy import sparse
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

from sklearn_rla import RandomFeatures, StreamingKPCA

from .. import datasets
from ..harness import Contest, Work, case

JUDGED_ROWS = 1000


def kernel_error(exact):
    """Return the relative Frobenius error of features, on their first rows."""

    def accuracy(features):
        head = features[: len(exact)].astype(np.float64)
        error = np.linalg.norm(head @ head.T - exact) / np.linalg.norm(exact)
        return {"kernel error": error}

    return accuracy


def rbf_contest(X, size, gamma, targets=None, methods=()):
    from sklearn.kernel_approximation import RBFSampler

    params = {"n_components": size, "gamma": gamma, "random_state": 0}

    def transform(model):
        model.fit(X)
        return lambda: model.transform(X)

    ours = {"RandomFeatures": transform(RandomFeatures(**params))}
    for method in methods:
        ours[f"method={method}"] = transform(RandomFeatures(method=method, **params))
    return Contest(
        ours=ours,
        peers={"RBFSampler": transform(RBFSampler(**params))},
        accuracy=kernel_error(rbf_kernel(X[:JUDGED_ROWS], gamma=gamma)),
        targets={"RBFSampler": targets} if targets else {},
        input_bytes=X.nbytes,
        work=(lambda: Work(X.size * size, n_bytes=8 * len(X) * size))
        if targets
        else None,
    )


@case("features-rbf", "50,000 x 50 to 2,048 RBF features, gamma=1/50, transform")
def rbf():
    X = np.random.default_rng(0).standard_normal((50_000, 50))
    return rbf_contest(X, 2048, 1 / 50, (5, 8))


@case("features-rbf-float32", "The same in float32, gamma=1/100")
def rbf_single():
    X = np.random.default_rng(0).standard_normal((50_000, 50), np.float32)
    return rbf_contest(X, 2048, 1 / 100)


@case("features-rbf-wide", "5,000 x 4,096 to 4,096 RBF features, transform")
def rbf_wide():
    X = np.random.default_rng(0).standard_normal((5000, 4096))
    return rbf_contest(X, 4096, 0.5 / 4096, methods=["iid"])


def polynomial_contest(X, size, also_dense=False, **kernel):
    from sklearn.kernel_approximation import PolynomialCountSketch

    params = {"n_components": size, "random_state": 0, **kernel}
    ours = RandomFeatures(kernel="polynomial", **params)
    theirs = PolynomialCountSketch(**params)
    contest = Contest(
        ours={"RandomFeatures": lambda: ours.fit_transform(X)},
        peers={"PolynomialCountSketch": lambda: theirs.fit_transform(X)},
        accuracy=kernel_error(polynomial_kernel(X[:JUDGED_ROWS], **kernel)),
    )
    if also_dense:
        dense = X.toarray()
        contest.ours["RandomFeatures, dense"] = lambda: ours.fit_transform(dense)
        contest.peers["PolynomialCountSketch, dense"] = lambda: theirs.fit_transform(
            dense
        )
    return contest


@case("features-polynomial", "10,000 Fashion-MNIST images to 2,048 cubic features")
def polynomial():
    X = datasets.fashion_mnist()[:10_000].copy()
    return polynomial_contest(X, 2048, gamma=1 / 784, degree=3, coef0=1)


@case("features-polynomial-sparse", "5,000 x 2,000 at 0.5% to 1,024 quadratic features")
def polynomial_sparse():
    rng = np.random.default_rng(0)
    X = rng.random((5000, 2000))
    X = sparse.csr_matrix(X * (rng.random(X.shape) < 0.005))
    return polynomial_contest(X, 1024, also_dense=True, gamma=1.0, degree=2, coef0=1)


@case("features-polynomial-small", "100 x 2,000 at 0.5% to 100 quadratic features")
def polynomial_small():
    rng = np.random.default_rng(0)
    X = rng.random((100, 2000))
    X = sparse.csr_matrix(X * (rng.random(X.shape) < 0.005))
    return polynomial_contest(X, 100, also_dense=True, gamma=1.0, degree=2, coef0=1)


def streaming_contest(name, X, gamma):
    from sklearn.decomposition import IncrementalPCA, KernelPCA
    from sklearn.kernel_approximation import RBFSampler

    rank, size = 10, 1024
    batches = np.array_split(X, len(X) // 1000)

    def ours():
        model = StreamingKPCA(rank, gamma=gamma, n_random_features=size, random_state=0)
        for batch in batches:
            model.partial_fit(batch)
        return model.eigenvalues_

    def incremental():
        sampler = RBFSampler(n_components=size, gamma=gamma, random_state=0).fit(X[:1])
        model = IncrementalPCA(rank)
        for batch in batches:
            model.partial_fit(sampler.transform(batch))
        return model.singular_values_**2

    def kernel_pca():
        model = KernelPCA(rank, kernel="rbf", gamma=gamma, eigen_solver="arpack")
        return model.set_params(random_state=0).fit(X).eigenvalues_

    exact = datasets.cached(f"{name}-eigenvalues", kernel_pca)
    return Contest(
        ours={"StreamingKPCA": ours},
        peers={"RBFSampler + IncrementalPCA": incremental, "KernelPCA": kernel_pca},
        accuracy=lambda found: {"mean eigenvalue error": abs(found / exact - 1).mean()},
        input_bytes=X.nbytes,
    )


@case("features-stream", "15,000 diamonds in batches of 1,000, 10 kernel components")
def stream():
    return streaming_contest("features-stream", datasets.diamonds(15_000)[0], 1 / 23)


@case("features-stream-long", "1,000,000 x 20 in one pass, 10 kernel components")
def long_stream():
    X = np.random.default_rng(0).standard_normal((1_000_000, 20)) * 0.9 ** np.arange(20)
    model = StreamingKPCA(10, gamma=0.1, random_state=0)
    return Contest(
        ours={"StreamingKPCA": lambda: model.fit(X)},
        peers={},
        accuracy=lambda fitted: {"kernel error": fitted.features_.approximation_error_},
        input_bytes=X.nbytes,
    )
