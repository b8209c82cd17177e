"""SketchPrecondLSQ beside LinearRegression, Ridge and LSQR."""

import warnings

import numpy as np
from scipy import linalg, sparse

from sklearn_rla import SketchPrecondLSQ

from .. import datasets
from ..harness import Contest, Work, case


def _noisy_targets(X):
    rng = np.random.default_rng(1)
    signal = X @ rng.standard_normal(X.shape[1])
    return signal + 0.1 * signal.std() * rng.standard_normal(len(signal))


def _prediction_error(X, expected):
    def accuracy(fitted):
        coef, intercept = fitted
        error = np.linalg.norm(X @ coef + intercept - expected)
        return {"prediction error": error / np.linalg.norm(expected)}

    return accuracy


def _fitting(model, X, y):
    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", linalg.LinAlgWarning)  # from Ridge
            model.fit(X, y)
        return model.coef_, model.intercept_

    return run


def _lapack_predictions(X, y):
    """Predict by Householder QR of ``[1, X, y]``, a slab of rows at a time."""
    R = np.empty((0, X.shape[1] + 2))
    for start in range(0, len(y), 25_000):
        rows = X[start : start + 25_000]
        rows = rows.toarray() if sparse.issparse(rows) else rows
        slab = np.column_stack([np.ones(len(rows)), rows, y[start : start + 25_000]])
        R = np.linalg.qr(np.vstack([R, slab]), mode="r")
    solution = linalg.solve_triangular(R[:-1, :-1], R[:-1, -1])
    return X @ solution[1:] + solution[0]


def _dense(n_rows, n_cols, ridge_target=None):
    from sklearn.linear_model import LinearRegression, Ridge

    X = datasets.with_spectrum(n_rows, np.geomspace(1, 1e-6, n_cols))
    y = _noisy_targets(X)
    exact = datasets.cached(f"lsq-{n_rows}-{n_cols}", lambda: _lapack_predictions(X, y))
    targets = {"LinearRegression": (5, 10)}
    if ridge_target:
        targets["Ridge, cholesky"] = ridge_target
    ours = SketchPrecondLSQ(random_state=0)
    return Contest(
        ours={"SketchPrecondLSQ": _fitting(ours, X, y)},
        peers={
            "LinearRegression": _fitting(LinearRegression(tol=1e-14), X, y),
            "Ridge, cholesky": _fitting(Ridge(0.0, solver="cholesky"), X, y),
        },
        accuracy=_prediction_error(X, exact),
        targets=targets,
        input_bytes=X.nbytes,
        work=lambda: Work(4 * X.size * ours.n_iter_, n_bytes=X.nbytes * ours.n_iter_),
    )


@case("lsq-200k", "Least squares, 200,000 x 500, condition number 1e6")
def tall():
    return _dense(200_000, 500)


@case("lsq-100k", "Least squares, 100,000 x 2,000, condition number 1e6")
def many_features():
    return _dense(100_000, 2000, ridge_target=(1.3, 2.5))


def _sparse_ill_conditioned(n_rows, n_cols):
    """Ten entries in a row, in pairs of columns that are ever closer to parallel."""
    rng, n_pairs = np.random.default_rng(0), n_cols // 2
    pairs = rng.integers(n_pairs // 5, size=(n_rows, 5)) + np.arange(5) * (n_pairs // 5)
    first, noise = rng.standard_normal((2, n_rows, 5))
    second = first + noise * np.geomspace(1, 1e-3, n_pairs)[pairs]
    values = np.stack([first, second], axis=-1).ravel()
    columns = np.stack([2 * pairs, 2 * pairs + 1], axis=-1).ravel().astype(np.int32)
    pointers = 10 * np.arange(n_rows + 1, dtype=np.int32)
    return sparse.csr_array((values, columns, pointers), shape=(n_rows, n_cols))


@case("lsq-sparse", "Least squares, sparse 500,000 x 1,000 at 1%, condition number 2e3")
def sparse_tall():
    from scipy.sparse.linalg import LinearOperator, lsqr

    X = _sparse_ill_conditioned(500_000, 1000)
    y = _noisy_targets(X)
    exact = datasets.cached("lsq-sparse", lambda: _lapack_predictions(X, y))

    def scipy_lsqr():
        mean = X.mean(axis=0)
        centred = LinearOperator(
            X.shape, lambda v: X @ v - mean @ v, lambda u: X.T @ u - mean * u.sum()
        )
        coef = lsqr(centred, y - y.mean(), atol=1e-11, btol=0, iter_lim=1500)[0]
        return coef, y.mean() - mean @ coef

    return Contest(
        ours={"SketchPrecondLSQ": _fitting(SketchPrecondLSQ(random_state=0), X, y)},
        peers={"lsqr, at most 1,500 steps": scipy_lsqr},
        accuracy=_prediction_error(X, exact),
        targets={"fastest": (5, 20)},
        input_bytes=X.data.nbytes + X.indices.nbytes + X.indptr.nbytes,
    )


@case("lsq-diamonds", "Least squares, diamonds, 53,940 x 23")
def narrow():
    from sklearn.linear_model import LinearRegression

    X, y = datasets.diamonds()
    return Contest(
        ours={"SketchPrecondLSQ": _fitting(SketchPrecondLSQ(random_state=0), X, y)},
        peers={"LinearRegression": _fitting(LinearRegression(), X, y)},
        accuracy=_prediction_error(X, _lapack_predictions(X, y)),
        targets={"LinearRegression": (1, None)},
        input_bytes=X.nbytes,
    )


@case("lsq-wordnet", "Ridge regression, WordNet TF-IDF, 117,659 x 34,407")
def text():
    from sklearn.linear_model import Ridge

    X = datasets.wordnet()
    y = _noisy_targets(X)
    tight = Ridge(1.0, solver="lsqr", tol=1e-15)
    exact = datasets.cached("lsq-wordnet", lambda: tight.fit(X, y).predict(X))
    return Contest(
        ours={"SketchPrecondLSQ": _fitting(SketchPrecondLSQ(1.0), X, y)},
        peers={
            "Ridge, tol=1e-13": _fitting(Ridge(1.0, tol=1e-13), X, y),
            "Ridge": _fitting(Ridge(1.0), X, y),
        },
        accuracy=_prediction_error(X, exact),
    )
