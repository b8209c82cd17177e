import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import svdvals
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sklearn_rla import RandomizedSVD
from sklearn_rla._numerics.embeddings.draw import KINDS
from tests.matrices import CountingArray, normal, with_spectrum

solvers = pytest.mark.parametrize("solver", ["krylov", "subspace", "gram"])
containers = pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
centering = pytest.mark.parametrize("center", [False, True])
DIGITS = load_digits().data


def fit(X, n_components, sample_weight=None, **params):
    model = RandomizedSVD(n_components, random_state=0, **params)
    return model.fit(X, sample_weight=sample_weight)


def true_error(model, X):
    X = X.astype(float)
    X = X - X.mean(axis=0) * model.center
    V = model.components_.astype(float)
    return np.linalg.norm(X - X @ V.T @ V) / np.linalg.norm(X)


@solvers
@containers
@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("n_rows", [40, 600])
def test_it_replaces_pca(solver, container, whiten, n_rows):
    X = DIGITS[:n_rows]
    ours = fit(container(X), 6, center=True, whiten=whiten, solver=solver, tol=1e-12)
    peer = PCA(6, whiten=whiten, svd_solver="full").fit(X)
    assert_allclose(ours.components_, peer.components_, atol=1e-5)
    for name in (
        "singular_values_",
        "explained_variance_",
        "explained_variance_ratio_",
        "mean_",
        "noise_variance_",
    ):
        assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-10)
    scores = peer.transform(X)
    assert_allclose(ours.transform(container(X)), scores, atol=1e-3)
    assert_allclose(
        ours.inverse_transform(scores), peer.inverse_transform(scores), atol=1e-3
    )
    exact = PCA(6, svd_solver="full").fit(X).score_samples(X)
    assert_allclose(ours.score_samples(container(X)), exact, rtol=1e-5)


@solvers
@containers
def test_it_replaces_truncated_svd(solver, container):
    ours = fit(container(DIGITS), 6, solver=solver, tol=1e-12)
    peer = TruncatedSVD(6, algorithm="arpack", random_state=0).fit(DIGITS)
    for name in (
        "singular_values_",
        "explained_variance_",
        "explained_variance_ratio_",
    ):
        assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-6)
    assert_allclose(ours.components_, peer.components_, atol=1e-5)


def test_the_likelihood_chooses_the_true_rank():
    X = 3 * normal(300, 4) @ normal(4, 20, seed=1) + normal(300, 20, seed=2)
    grid = {"n_components": [2, 4, 8, 16]}
    search = GridSearchCV(RandomizedSVD(center=True, random_state=0), grid).fit(X)
    assert search.best_params_ == {"n_components": 4}


@solvers
@containers
@centering
def test_weights_repeat_rows(solver, container, center):
    X, weights = DIGITS[:200], np.arange(200) % 4
    options = {"center": center, "solver": solver, "tol": 1e-10}
    weighted = fit(container(X), 5, weights, **options)
    repeated = fit(np.repeat(X, weights, axis=0), 5, **options)
    for name in ("explained_variance_", "noise_variance_", "approximation_error_"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-5)
    assert_allclose(weighted.transform(X), repeated.transform(X), atol=1e-2)


@pytest.mark.parametrize("sketch", KINDS)
def test_every_sketch(sketch):
    model = fit(DIGITS, 5, solver="krylov", sketch=sketch)
    assert_allclose(model.singular_values_, svdvals(DIGITS)[:5], rtol=1e-3)


@solvers
@pytest.mark.parametrize(("center", "offset"), [(True, 0), (False, 0), (False, 1e9)])
@pytest.mark.parametrize("share", [0.5, 0.95, 1 - 1e-15])
def test_a_share_of_variance_takes_the_least_rank(solver, center, offset, share):
    X = DIGITS[:300] + offset
    model = fit(X, share, center=center, solver=solver)
    centred = DIGITS[:300] - DIGITS[:300].mean(axis=0)
    kept = (
        np.cumsum((centred @ model.components_.T).var(axis=0))
        / centred.var(axis=0).sum()
    )
    assert kept[-1] >= share - 1e-9
    assert kept[-2] < share
    assert_allclose(model.explained_variance_ratio_.sum(), kept[-1], rtol=2e-3)


@solvers
@containers
@pytest.mark.parametrize("level", [0.3, 1e-3, 1e-7, 1e-12])
def test_the_reported_error_is_within_one_per_cent(solver, container, level):
    X = with_spectrum(300, 120, np.r_[np.linspace(2, 1, 5), level / np.arange(1, 116)])
    model = fit(container(X), 5, solver=solver)
    assert model.approximation_error_ == pytest.approx(true_error(model, X), rel=0.01)


def test_the_reported_error_is_right_without_convergence():
    X = with_spectrum(300, 120, 1 / np.arange(1, 121))
    model = fit(X, 20, solver="subspace", max_iter=0, n_oversamples=0, tol=None)
    assert model.n_iter_ == 0
    assert model.approximation_error_ == pytest.approx(true_error(model, X), rel=0.01)


@pytest.mark.parametrize("solver", ["auto", "krylov"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("values", "offset"),
    [
        (1 / np.arange(1, 101), 0),
        (1 / np.arange(1, 101), 50),
        (0.3 ** np.arange(100), 0),
    ],
    ids=["benign", "offset", "steep"],
)
def test_single_precision_is_used_only_where_it_survives(solver, dtype, values, offset):
    X = (with_spectrum(11_000, 100, values) + offset).astype(dtype)
    model = fit(X, 8, center=True, solver=solver)
    exact = svdvals(X - X.mean(axis=0, dtype=float))
    assert_allclose(model.singular_values_, exact[:8], rtol=1e-3)
    gram = model.components_ @ model.components_.T
    assert_allclose(gram, np.eye(8), atol=1e-6 if dtype is np.float32 else 1e-12)
    assert model.approximation_error_ == pytest.approx(true_error(model, X), rel=0.01)


@solvers
@containers
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e4), (np.float64, 1.7e9)])
def test_large_offset(solver, container, dtype, offset):
    plain = normal(2000, 40) * np.r_[3, 2, 1, np.full(37, 0.1)]
    X = container((plain + offset).astype(dtype))
    model, expected = (fit(M, 3, center=True, solver=solver) for M in (X, plain))
    assert_allclose(model.explained_variance_, expected.explained_variance_, rtol=1e-3)
    assert_allclose(model.transform(X), expected.transform(plain), atol=5e-3)
    raw = fit(X, 3, solver=solver)
    variances = (plain @ raw.components_.T).var(axis=0)
    assert_allclose(raw.explained_variance_, variances, rtol=2e-3)


def test_long_single_precision_sums():
    model = fit((normal(400_000, 3) + 1000).astype(np.float32), 3, center=True)
    assert_allclose(model.mean_, 1000, atol=0.01)
    assert_allclose(model.explained_variance_, 1, atol=0.02)


@solvers
@centering
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("f4", 1e15), ("f4", 1e-15), ("f4", 1e30), ("f8", 1e-200), ("f8", 1e200)],
)
def test_extreme_scale(solver, center, dtype, scale):
    X = DIGITS[:200]
    options = {"center": center, "solver": solver, "whiten": True}
    model, expected = fit((X * scale).astype(dtype), 4, **options), fit(X, 4, **options)
    assert_allclose(
        model.singular_values_ / scale, expected.singular_values_, rtol=1e-5
    )
    assert model.approximation_error_ == pytest.approx(
        expected.approximation_error_, rel=1e-4
    )
    assert_allclose(
        model.transform((X * scale).astype(dtype)), expected.transform(X), atol=1e-3
    )


@solvers
@pytest.mark.parametrize("shape", [(200, 10), (300, 150), (100, 400)])
@pytest.mark.parametrize("max_iter", [1, 2, 5, 200])
def test_steep_spectrum(solver, shape, max_iter):
    values = 0.1 ** np.arange(10)
    model = fit(with_spectrum(*shape, values), 8, solver=solver, max_iter=max_iter)
    assert_allclose(model.singular_values_, values[:8], rtol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "krylov", "subspace"])
def test_flat_spectrum_meets_the_tolerance_or_warns(solver):
    X = normal(1200, 520)
    assert_allclose(
        fit(X, 5, solver=solver).singular_values_, svdvals(X)[:5], rtol=1e-3
    )
    if solver != "auto":
        with pytest.warns(ConvergenceWarning, match=r"error of up to 0\.\d+, but tol"):
            fit(X, 5, solver=solver, max_iter=2)


@solvers
@centering
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(200, 60), (30, 200)])
def test_rank_below_the_request(solver, center, dtype, shape):
    X = (normal(shape[0], 3) @ normal(3, shape[1], seed=1) + 100 * center).astype(dtype)
    model = fit(X, 8, center=center, whiten=True, solver=solver)
    assert_allclose(model.components_ @ model.components_.T, np.eye(8), atol=1e-6)
    assert_array_equal(model.singular_values_[3:], 0)
    scores = model.transform(X)
    assert_array_equal(scores[:, 3:], 0)
    assert_allclose(scores[:, :3].std(axis=0, ddof=int(center)), 1, rtol=1e-4)


@solvers
@containers
@centering
@pytest.mark.parametrize("n_components", [3, 0.9])
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_constant_data(solver, container, center, n_components, value):
    X = container(np.full((70, 50), value))
    model = fit(X, n_components, center=center, solver=solver)
    expected = np.zeros(3 if n_components == 3 else 1)
    expected[0] = 0 if center else value * np.sqrt(70 * 50)
    assert_allclose(model.singular_values_, expected)
    assert_array_equal(model.explained_variance_ratio_, 0)
    assert model.approximation_error_ < 1e-14
    assert np.isfinite(model.components_).all()


@solvers
@containers
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_mixed_column_units(solver, container, dtype):
    X = normal(500, 30) * (normal(500, 30, seed=1) > 0.8) * np.logspace(7, 0, 30)
    X = X.astype(dtype)
    model = fit(container(X), 30, center=True, solver=solver)
    exact = svdvals(X - X.mean(axis=0, dtype=float))
    assert_allclose(model.singular_values_, exact, rtol=1e-6)


def test_too_many_components():
    with pytest.raises(ValueError, match=r"n_components=9 .* n_features=8"):
        fit(normal(20, 8), 9)
    with pytest.raises(MemoryError, match=r"GB.*krylov"):
        fit(sparse.eye_array(10**6), 2, solver="gram")


@solvers
def test_passes_over_a_file(solver):
    X = CountingArray(with_spectrum(600, 200, 1 / np.arange(1, 201)))
    model = fit(X, 5, center=True, solver=solver)
    assert X.passes == (2 if solver == "gram" else model.n_iter_ + 2)


def test_the_input_is_not_copied():
    X = with_spectrum(8000, 1000, 0.7 ** np.arange(30)) + 1e-4
    tracemalloc.start()
    fit(X, 5, center=True, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * X.nbytes


def test_no_pass_over_a_file_is_made_after_convergence():
    X = CountingArray(with_spectrum(600, 400, 0.8 ** np.arange(400)))
    assert fit(X, 5, solver="krylov").n_iter_ == 1
