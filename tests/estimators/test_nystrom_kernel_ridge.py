"""NystromKernelRidge against KernelRidge and the bordered linear system."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV

from sklearn_rla import NystromKernelRidge
from tests.matrices import CountingArray, normal


def problem(n_rows, seed=0):
    X = normal(n_rows, 3, seed=seed)
    Y = np.column_stack([np.sin(2 * X[:, 0]) + X[:, 1], X[:, 2] ** 2])
    return X, Y + 0.1 * normal(n_rows, 2, seed=seed + 1)


X, Y = problem(200)
NEW, NEW_Y = problem(300, seed=5)
WEIGHTS = np.arange(200) % 4 / 2
# Each is exact: the first has every row as a landmark, the second iterates.
EXACT = [{}, {"solver": "full", "n_landmarks": 20, "tol": 1e-9}]
exact_solvers = pytest.mark.parametrize("solver", EXACT, ids=["nystrom", "full"])


def ridge(alpha=0.1, **params):
    return NystromKernelRidge(alpha, **{"random_state": 0, **params})


@exact_solvers
@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "linear", "cosine"])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_it_is_kernel_ridge(solver, kernel, weights, form):
    exact = KernelRidge([0.1, 3], kernel=kernel).fit(X, Y, weights)
    model = ridge([0.1, 3], kernel=kernel, fit_intercept=False, **solver)
    model.fit(form(X), Y, weights)
    assert_allclose(model.predict(form(NEW)), exact.predict(NEW), atol=1e-6)


@exact_solvers
def test_the_intercept_is_not_penalized(solver):
    weights, targets = WEIGHTS + 0.1, Y[:, 0] + 1e6
    bordered = np.pad(rbf_kernel(X) + np.diag(0.1 / weights), (0, 1), constant_values=1)
    bordered[-1, -1] = 0
    *dual, intercept = np.linalg.solve(bordered, np.r_[targets - 1e6, 0])
    model = ridge(**solver).fit(X, targets, weights)
    expected = rbf_kernel(NEW, X) @ dual + intercept
    assert_allclose(model.predict(NEW) - 1e6, expected, atol=1e-6)
    by_hand = rbf_kernel(NEW, model.X_fit_) @ model.dual_coef_ + model.intercept_
    assert_allclose(by_hand - 1e6, expected, atol=1e-6)


def test_few_landmarks_give_the_best_function_in_their_span():
    model = ridge(n_landmarks=25, fit_intercept=False).fit(X, Y, WEIGHTS)
    assert WEIGHTS[model.landmark_indices_].all()
    C, W = rbf_kernel(X, model.landmarks_), rbf_kernel(model.landmarks_)
    dual = np.linalg.solve(C.T * WEIGHTS @ C + 0.1 * W, C.T * WEIGHTS @ Y)
    assert_allclose(model.dual_coef_, dual, rtol=1e-6)


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_tol_bounds_the_error_of_the_dual_coefficients(tol):
    rows, targets = problem(900)
    exact = KernelRidge(0.01, kernel="rbf").fit(rows, targets).dual_coef_
    params = {"solver": "full", "fit_intercept": False, "tol": tol}
    model = ridge(0.01, n_landmarks=120, **params).fit(rows, targets)
    assert np.linalg.norm(model.dual_coef_ - exact) <= tol * np.linalg.norm(exact)
    assert model.n_iter_ < 20
    with pytest.warns(ConvergenceWarning, match="residual of .* in 20 iterations"):
        ridge(0.01, n_landmarks=1, max_iter=20, **params).fit(rows, targets)


def test_the_full_solver_never_holds_the_kernel_matrix():
    rows, targets = problem(3000)
    tracemalloc.start()
    ridge(10.0, solver="full", n_landmarks=60, tol=1e-2, n_jobs=1).fit(rows, targets)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 5


@exact_solvers
def test_no_regularization_interpolates(solver):
    model = ridge(0.0, gamma=2.0, **solver).fit(X[:40], Y[:40])
    assert_allclose(model.predict(X[:40]), Y[:40], atol=1e-7)


@exact_solvers
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_offsets_and_repeated_rows(solver, kernel):
    rows = np.repeat(X[:20], 10, axis=0) + 1.7e9
    model = ridge(kernel=kernel, gamma="scale", **solver)
    shifted = model.fit(rows, Y).predict(rows)
    assert_allclose(
        shifted, model.fit(rows - 1.7e9, Y).predict(rows - 1.7e9), atol=1e-7
    )
    if kernel == "linear":
        expected = Ridge(0.1).fit(rows - 1.7e9, Y).predict(rows - 1.7e9)
        assert_allclose(shifted, expected, atol=1e-7)


def test_heavy_rows_reach_the_pool():
    rows, weights = normal(30_000, 1), np.ones(30_000)
    rows[:2, 0], weights[:2] = [30, -30], 1e4
    y = np.sin(rows[:, 0])
    model = ridge(n_landmarks=40).fit(CountingArray(rows), y, weights)
    assert_allclose(model.predict(rows[:2]), y[:2], atol=1e-3)
    assert model.approximation_error_ < 1e-4


def test_mixed_units_that_the_kernel_cannot_resolve_warn():
    rows = X[:, :2] * [1e7, 1]
    for alpha in (0, 1, 200):
        with pytest.warns(UserWarning, match="rounding"):
            ridge(alpha, kernel="linear").fit(rows, rows @ [1e-7, 1])
    large = ridge(kernel="linear").fit(X * 1e7, X[:, 0])
    assert_allclose(large.predict(X * 1e7), X[:, 0], atol=1e-9)
    rows = X[:, :2] * [1e4, 1]
    model = ridge(1e-3, kernel="linear").fit(rows, rows @ [1e-4, 1])
    assert_allclose(model.predict(rows), rows @ [1e-4, 1], atol=1e-3)


@exact_solvers
def test_a_precomputed_kernel_in_a_search(solver):
    grid, K = {"alpha": [0.01, 100]}, rbf_kernel(X)
    ours = ridge(kernel="precomputed", fit_intercept=False, **solver)
    scores = [
        GridSearchCV(model, grid, cv=2).fit(K, Y).cv_results_["mean_test_score"]
        for model in (ours, KernelRidge(kernel="precomputed"))
    ]
    assert_allclose(*scores, atol=1e-6)


@exact_solvers
def test_an_indefinite_kernel_is_refused(solver):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        ridge(kernel="sigmoid", **solver).fit(X, Y)


@pytest.mark.parametrize(
    "params", [{"landmarks": X[:30]}, {"solver": "full", "n_landmarks": 90}], ids=str
)
def test_streams_that_equal_fit(params):
    rows, targets = problem(700)
    weights = np.r_[np.ones(50), np.zeros(300), np.arange(350) % 3]
    stream = ridge(**params).partial_fit(rows[:50], targets[:50])
    for part in np.split(np.arange(50, 700), [300, 301, 600]):
        stream.partial_fit(rows[part], targets[part], weights[part])
    expected = ridge(**params).fit(rows, targets, weights).predict(NEW)
    assert_allclose(stream.predict(NEW), expected, atol=1e-6)
    assert stream.n_samples_seen_ == 700


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("alpha", [1e-4, 0.1])
def test_an_adapting_stream_predicts_as_well_as_fit(is_sorted, alpha):
    rows, targets = problem(4000)
    order = np.argsort(rows[:, 0]) if is_sorted else np.arange(4000)
    stream = ridge(alpha, n_landmarks=120)
    for part in np.split(order, 20):
        stream.partial_fit(rows[part], targets[part])
    fitted = ridge(alpha, n_landmarks=120).fit(rows, targets)
    assert stream.score(NEW, NEW_Y) > fitted.score(NEW, NEW_Y) - 0.01


def test_shapes_and_changes_in_a_stream():
    assert ridge().fit(X, Y[:, :1]).predict(NEW).shape == (300, 1)
    with pytest.raises(ValueError, match="3 values for 2 targets"):
        ridge([1, 2, 3]).fit(X, Y)
    model = ridge(n_landmarks=20).fit(X, Y)
    with pytest.raises(ValueError, match="earlier batches had 2"):
        model.partial_fit(X, Y[:, 0])
    with pytest.raises(ValueError, match="solver was changed"):
        model.set_params(solver="full").partial_fit(X, Y)


def test_two_passes_and_a_pool_of_rows_that_have_weight():
    rows, targets = problem(20_000)
    weights = 1.0 * (np.arange(20_000) % 500 == 0)
    stored = CountingArray(rows)
    model = ridge(n_landmarks=40).fit(stored, targets, weights)
    assert stored.passes == 2
    expected = ridge().fit(rows[::500], targets[::500]).predict(NEW)
    assert_allclose(model.predict(NEW), expected, atol=1e-8)
