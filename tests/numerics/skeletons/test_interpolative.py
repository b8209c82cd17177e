import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator
from sklearn.exceptions import ConvergenceWarning

from sklearn_rla._numerics.embeddings.draw import KINDS
from sklearn_rla.linalg import column_id, cur, pivoted_qr, row_id, two_sided_id
from tests.matrices import (
    DTYPES,
    FORMS,
    CountingArray,
    CountingOperator,
    normal,
    with_spectrum,
)

solvers = pytest.mark.parametrize("solver", ["qr", "lu", "random", "strong"])
forms = pytest.mark.parametrize("form", FORMS)
dtypes = pytest.mark.parametrize("dtype", DTYPES)


def decaying(dtype=np.float64, shape=(300, 120)):
    return with_spectrum(*shape, 1 / np.arange(1, min(shape) + 1), dtype=dtype)


def error_of(A, result):
    A = A.astype(np.promote_types(A.dtype, np.float64))
    rebuilt = A[:, result.indices] @ result.coefficients
    return linalg.norm(A - rebuilt) / linalg.norm(A)


def lapack_errors(A):
    R = linalg.qr(A, pivoting=True, mode="r")[0]
    return np.sqrt(np.cumsum((np.abs(R) ** 2).sum(axis=1)[::-1]))[::-1] / linalg.norm(A)


def kahan(n, c=0.285):
    upper = np.eye(n) - c * np.triu(np.ones((n, n)), 1)
    # The slight scaling breaks the ties, so that pivoted QR moves no column.
    return (1 - c * c) ** (np.arange(n)[:, None] / 2) * upper * 0.99999 ** np.arange(n)


@solvers
@forms
@dtypes
def test_coefficients_are_least_squares_and_columns_near_lapack(solver, form, dtype):
    A = decaying(dtype)
    result = column_id(FORMS[form](A), 20, solver=solver, random_state=0)
    assert result.coefficients.dtype == dtype
    assert result.converged
    assert_array_equal(result.coefficients[:, result.indices], np.eye(20))
    expected = linalg.lstsq(A[:, result.indices], A)[0]
    assert_allclose(result.coefficients, expected, atol=300 * np.finfo(dtype).eps)
    assert error_of(A, result) < 1.2 * lapack_errors(A)[20]
    # 64 probes of a residual of stable rank above 8: 0.15 is over six deviations.
    slack = 0.15 if form == "operator" else 1e-4
    assert result.error == pytest.approx(error_of(A, result), rel=slack)


@pytest.mark.parametrize("sketch", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_every_kind_of_sketch(sketch, dtype):
    A = decaying(dtype)
    result = column_id(A, 20, sketch=sketch, random_state=0)
    assert error_of(A, result) < 1.1 * lapack_errors(A)[20]


@solvers
@forms
@pytest.mark.parametrize("rtol", [0.3, 1e-3, 1e-9, 1e-13])
def test_precision_is_met_with_few_columns(solver, form, rtol):
    A = with_spectrum(330, 150, 0.7 ** np.arange(150))
    result = column_id(FORMS[form](A), rtol=rtol, solver=solver, random_state=0)
    assert result.converged
    assert error_of(A, result) <= rtol
    assert result.error == pytest.approx(error_of(A, result), rel=0.35)
    assert len(result.indices) <= np.count_nonzero(lapack_errors(A) > rtol) + 3


@solvers
def test_the_rank_is_found_beyond_the_first_sketch(solver):
    A = with_spectrum(700, 400, np.r_[np.ones(290), np.full(110, 1e-9)])
    result = column_id(A, rtol=1e-6, solver=solver, random_state=0)
    assert len(result.indices) == 290
    assert error_of(A, result) <= 1e-6


@solvers
def test_a_flat_spectrum_meets_the_precision_with_no_column_to_spare(solver):
    A = normal(400, 100)
    result = column_id(A, rtol=0.5, solver=solver, random_state=0)
    assert error_of(A, result) <= 0.5
    fewer = linalg.orth(A[:, result.indices[:-1]])
    assert linalg.norm(A - fewer @ (fewer.T @ A)) > 0.5 * linalg.norm(A)


@pytest.mark.parametrize("function", [column_id, row_id, two_sided_id, cur, pivoted_qr])
def test_a_missed_precision_warns(function):
    with pytest.warns(ConvergenceWarning, match="relative error is 0.* at rank 5"):
        assert not function(decaying(), 5, rtol=1e-3, random_state=0).converged


def test_a_precision_below_rounding_warns_and_stops_at_the_rank():
    A = with_spectrum(400, 300, np.ones(7), dtype=np.float32)
    with pytest.warns(ConvergenceWarning, match="rounding"):
        assert len(column_id(A, rtol=1e-12, random_state=0).indices) == 7


def test_power_iteration_helps_a_small_sketch():
    A = decaying(shape=(400, 300))

    def mean_error(n_iter):
        options = {"n_oversamples": 2, "n_iter": n_iter}
        return np.mean(
            [column_id(A, 15, **options, random_state=s).error for s in range(10)]
        )

    assert mean_error(2) < 0.98 * mean_error(0)


@pytest.mark.parametrize("solver", ["qr", "lu"])
@pytest.mark.parametrize("n_iter", [0, 1, 5])
def test_a_steep_spectrum_survives_power_iteration(solver, n_iter):
    A = with_spectrum(300, 120, 0.1 ** np.arange(16))
    result = column_id(A, 12, solver=solver, n_iter=n_iter, random_state=0)
    assert error_of(A, result) < 1e-11


@forms
@pytest.mark.parametrize("tall", [False, True])
@pytest.mark.parametrize("rank", [40, 89])
def test_strong_on_the_kahan_matrix(form, tall, rank):
    A = kahan(90)
    if tall:  # the same inner products, reached through a sketch
        A = linalg.qr(normal(400, 90), mode="economic")[0] @ A
    else:
        assert np.abs(column_id(A, rank).coefficients).max() > 1e3
    result = column_id(FORMS[form](A), rank, solver="strong", random_state=0)
    assert np.abs(result.coefficients).max() <= 2
    # Gu and Eisenstat's bounds, on the kept and on the discarded singular values.
    factor, values = np.sqrt(1 + 4 * rank * (90 - rank)), linalg.svdvals(A)
    C = A[:, result.indices]
    assert (linalg.svdvals(C) >= values[:rank] / factor).all()
    assert linalg.norm(A - C @ result.coefficients, 2) <= factor * values[rank]


@pytest.mark.parametrize("goal", [{"rank": 30}, {"rtol": 0.03}, {"rtol": 0.1}])
def test_strong_repairs_a_poor_sketch(goal):
    A = decaying() * np.geomspace(1, 1e-2, 120)
    A[20:] *= np.arange(280)[:, None] % 10 == 0  # few rows matter, and they collide
    for seed in range(5):
        options = {"n_oversamples": 0, "sketch": "countsketch", "random_state": seed}
        result = column_id(A, **goal, solver="strong", **options)
        assert np.abs(result.coefficients).max() <= 2
        assert error_of(A, result) <= goal.get("rtol", 1)


def test_directions_that_the_sketch_misses_are_found_in_the_data():
    A = np.zeros((300, 100))
    A[np.arange(40), np.arange(40)] = 1
    result = column_id(A, 40, sketch="countsketch", n_oversamples=0, random_state=0)
    assert_array_equal(np.sort(result.indices), np.arange(40))


def test_random_pivoting_is_not_fooled_by_clusters():
    centres = normal(400, 40) * 0.8 ** np.arange(40)
    A = np.repeat(centres, 15, axis=1) + 1e-7 * normal(400, 600, seed=1)
    result = column_id(A, 40, solver="random", random_state=0)
    assert len(set(result.indices // 15)) == 40


@solvers
@forms
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("shape", [(20, 12), (300, 90)])
def test_a_request_above_the_rank(solver, form, dtype, shape):
    A = with_spectrum(*shape, [3, 2, 1], dtype=dtype)
    A[:, :3] = 0
    A[:, 3] = A[:, 4]
    result = column_id(FORMS[form](A), 8, solver=solver, random_state=0)
    assert len(set(result.indices) - {0, 1, 2}) == 8
    assert np.abs(result.coefficients).max() < 4
    assert max(error_of(A, result), result.error) < 30 * np.finfo(dtype).eps


@solvers
@forms
@pytest.mark.parametrize("goal", [{"rank": 3}, {"rtol": 0.1}])
@pytest.mark.parametrize("shape", [(5, 4), (300, 70)])
def test_the_zero_matrix(solver, form, goal, shape):
    A = FORMS[form](np.zeros(shape))
    result = two_sided_id(A, **goal, solver=solver, random_state=0)
    assert result.error == 0
    assert result.skeleton.shape == (goal.get("rank", 1),) * 2
    assert np.isin(result.column_coefficients, [0, 1]).all()
    assert not cur(A, **goal, solver=solver, random_state=0).toarray().any()


@solvers
@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("dtype", "power"), [("f4", 100), ("f4", -100), ("f8", 900), ("f8", -900)]
)
def test_scale_changes_nothing(solver, form, dtype, power):
    A = decaying(np.dtype(dtype))
    plain, scaled = (
        column_id(FORMS[form](M), 10, solver=solver, random_state=0)
        for M in (A, np.ldexp(A, power))
    )
    assert_array_equal(scaled.indices, plain.indices)
    assert_allclose(scaled.coefficients, plain.coefficients, atol=1e-5)
    assert scaled.error == pytest.approx(plain.error, rel=1e-4)


@pytest.mark.parametrize("solver", ["qr", "random", "strong"])
@pytest.mark.parametrize("width", [6, 80])
def test_columns_in_small_units_are_rebuilt_too(solver, width):
    large, small = normal(300, 1) * 1e9, normal(300, 2, seed=1)
    A = np.hstack([large, large / 2, small @ normal(2, width - 2)]).astype(np.float32)
    result = column_id(A, 3, solver=solver, random_state=0)
    residual = A - A[:, result.indices] @ result.coefficients
    assert (linalg.norm(residual, axis=0) < 1e-5 * linalg.norm(A, axis=0)).all()


@forms
@dtypes
@pytest.mark.parametrize("goal", [{"rank": 15}, {"rtol": 0.3}])
def test_row_and_two_sided_forms(form, dtype, goal):
    A = decaying(dtype, (150, 280))
    slack, close = 0.15 if form == "operator" else 1e-4, 300 * np.finfo(dtype).eps
    rows = row_id(FORMS[form](A), **goal, random_state=0)
    expected = A @ linalg.pinv(A[rows.indices])
    assert_allclose(rows.coefficients, expected, atol=close)
    both = two_sided_id(FORMS[form](A), **goal, random_state=0)
    assert_allclose(both.skeleton, A[np.ix_(both.row_indices, both.column_indices)])
    for result, rebuilt in [
        (rows, rows.coefficients @ A[rows.indices]),
        (both, both.row_coefficients @ both.skeleton @ both.column_coefficients),
    ]:
        assert rebuilt.dtype == dtype
        error = linalg.norm(A - rebuilt) / linalg.norm(A)
        assert error <= goal.get("rtol", 1.2 * lapack_errors(A)[15])
        assert result.error == pytest.approx(error, rel=slack)


def test_strong_bounds_both_sides():
    result = two_sided_id(kahan(60).T @ kahan(60), 30, solver="strong", random_state=0)
    assert np.abs(result.row_coefficients).max() <= 2
    assert np.abs(result.column_coefficients).max() <= 2


def test_a_very_sparse_matrix_that_is_fitted_almost_exactly():
    base = sparse.random_array((900, 30), density=0.02, random_state=0)
    noise = 1e-10 * sparse.random_array((900, 90), density=0.01, random_state=1)
    A = sparse.hstack([base, 2 * base, -base]) + noise
    result = column_id(A, rtol=1e-8, random_state=0)
    assert len(result.indices) == 30
    assert result.error == pytest.approx(error_of(A.toarray(), result), rel=0.15)


@pytest.mark.parametrize(
    ("function", "options", "passes"),
    [
        (column_id, {"rank": 20}, 2),
        (column_id, {"rank": 20, "solver": "lu", "n_iter": 2}, 4),
        (column_id, {"rank": 20, "solver": "random"}, 2),
        (column_id, {"rank": 50, "solver": "random"}, 3),
        (column_id, {"rank": 20, "solver": "strong"}, 2),
        (column_id, {"rtol": 0.2}, 2),
        (row_id, {"rank": 20}, 4),
        (cur, {"rank": 20}, 8),
        (two_sided_id, {"rank": 20}, 3),
    ],
)
def test_passes(function, options, passes):
    A = CountingArray(decaying())
    function(A, **options, random_state=0)
    assert A.passes == passes


def test_an_operator_is_multiplied_in_a_few_blocks():
    A = CountingOperator(decaying(shape=(600, 500)))
    column_id(A, 20, random_state=0)
    assert (A.n_calls, A.n_vectors) == (4, 84 + 2 * 20 + 64)


@pytest.mark.parametrize("function", [column_id, row_id, two_sided_id, cur])
def test_bad_arguments(function):
    A = decaying(shape=(100, 80))
    for arguments, message in [
        ({}, "rank, rtol"),
        ({"rank": 0}, "rank"),
        ({"rank": 101}, "rank"),
        ({"rank": 2.0}, "rank"),
        ({"rtol": 1}, "rtol"),
        *(
            ({"rank": 2, name: -0.5}, name)
            for name in ("solver", "n_oversamples", "n_iter", "sketch", "n_jobs")
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            function(A, **arguments)
    with pytest.raises(TypeError, match="adjoint"):
        function(LinearOperator(A.shape, A.__matmul__, dtype=float), 2)
    A[50, 50] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        function(A, 2)


def test_a_sketch_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="fewer columns"):
        column_id(sparse.eye_array(10**6), 500_000)


@given(
    st.integers(1, 150),
    st.integers(1, 90),
    st.integers(1, 90),
    st.sampled_from(["qr", "lu", "random", "strong"]),
    st.sampled_from([0.02, 0.3, 1.0]),
)
def test_any_shape_gives_an_interpolation(n_rows, n_cols, rank, solver, density):
    A = np.round(2 * normal(n_rows, n_cols))
    A *= np.random.default_rng(1).random(A.shape) < density
    A[0, 0], rank = 1, min(rank, n_cols)
    result = column_id(A, rank, solver=solver, random_state=0)
    assert_array_equal(result.coefficients[:, result.indices], np.eye(rank))
    basis = linalg.orth(A[:, result.indices])
    best = linalg.norm(A - basis @ (basis.T @ A)) / linalg.norm(A)
    assert_allclose([result.error, error_of(A, result)], best, atol=1e-12)
    assert basis.shape[1] == min(rank, np.linalg.matrix_rank(A))
    assert solver != "strong" or np.abs(result.coefficients).max() <= 2
