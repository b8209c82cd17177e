import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import hilbert, svdvals
from scipy.sparse.linalg import LinearOperator
from sklearn.exceptions import ConvergenceWarning

from sklearn_rla.linalg import randomized_svd, range_finder
from tests.matrices import DTYPES, FORMS, CountingOperator, normal, with_spectrum

SOLVERS = ["krylov", "subspace", "gram"]
DECAY = 0.8 ** np.arange(90)


def error(A, svd, norm="frobenius"):
    order = 2 if norm == "spectral" else "fro"
    return np.linalg.norm(A - (svd.U * svd.s) @ svd.Vh, order) / np.linalg.norm(
        A, order
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(200, 90), (90, 200)])
def test_fixed_rank_matches_lapack(solver, form, dtype, shape):
    A = with_spectrum(*shape, DECAY, dtype=dtype)
    svd = randomized_svd(FORMS[form](A), 6, solver=solver, random_state=0)
    assert svd.converged
    assert (svd.U.dtype, svd.s.dtype, svd.Vh.dtype) == (dtype, A.real.dtype, dtype)
    assert_allclose(svd.s, DECAY[:6], rtol=1e-3)
    assert_allclose(svd.U.conj().T @ svd.U, np.eye(6), atol=1e-6)
    assert_allclose(svd.Vh @ svd.Vh.conj().T, np.eye(6), atol=1e-6)
    assert error(A, svd) == pytest.approx(0.8**6, rel=1e-3)
    assert svd.error == pytest.approx(0.8**6, rel=0.1 if form == "operator" else 1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
@pytest.mark.parametrize("rtol", [0.1, 1e-4, 1e-12])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_fixed_precision_finds_nearly_the_least_rank(form, norm, rtol, dtype):
    A = with_spectrum(160, 120, 0.6 ** np.arange(120), dtype=dtype)
    svd = randomized_svd(FORMS[form](A), rtol=rtol, norm=norm, random_state=0)
    assert svd.converged
    assert error(A, svd, norm) <= rtol
    assert svd.error == pytest.approx(error(A, svd, norm), rel=0.1)
    assert len(svd.s) <= np.ceil(np.log(rtol) / np.log(0.6)) + 1


@pytest.mark.parametrize("max_iter", [0, 200])
def test_range_finder_at_fixed_precision(max_iter):
    A = with_spectrum(200, 90, DECAY)
    found = range_finder(A, rtol=1e-3, max_iter=max_iter, random_state=0)
    actual = np.linalg.norm(A - found.Q @ (found.Q.T @ A)) / np.linalg.norm(A)
    assert found.error == pytest.approx(actual, rel=0.01)
    assert actual <= 1e-3
    assert found.Q.shape[1] <= 33


def test_misses_are_reported():
    with pytest.warns(ConvergenceWarning, match="rtol=0.001 was not met.* at rank 5"):
        assert not randomized_svd(normal(60, 40), 5, rtol=1e-3).converged
    with pytest.warns(ConvergenceWarning, match="rtol=1e-18 was not met"):
        assert not randomized_svd(hilbert(60), rtol=1e-18, random_state=0).converged
    for max_iter in (0, 1, 2):
        with pytest.warns(ConvergenceWarning, match="relative error of up to"):
            svd = randomized_svd(
                normal(400, 300), 5, solver="krylov", max_iter=max_iter
            )
        assert (svd.converged, svd.n_iter) == (False, max_iter)


def test_without_iteration_there_are_two_block_products_and_the_probes():
    A = CountingOperator(with_spectrum(200, 90, DECAY))
    randomized_svd(A, 5, max_iter=0, tol=None, n_oversamples=3, random_state=0)
    assert A.n_vectors == 2 + 2 * 8 + 32


_i = np.arange(100)
PUBLISHED = {  # D. Kressner, 2023: mean and standard deviation of the spectral error
    "hilbert": (
        hilbert(100),
        5,
        {0: (0.0092, 0.0099), 1: (0.0026, 0.0019), 2: (0.0019, 1e-4)},
    ),
    "exponential": (
        np.exp(-0.1 * np.abs(_i[:, None] - _i) / 100),
        25,
        {
            0: (0.012, 0.002),
            1: (0.011, 0.0017),
            2: (0.010, 0.0015),
            10: (0.0064, 8e-4),
            25: (0.0037, 2e-4),
        },
    ),
    "stairs": (
        np.diag(np.outer(0.1 ** np.arange(10), [1, 0.99, 0.98]).ravel()),
        7,
        {0: (0.038, 0.025), 1: (0.021, 0.012), 2: (0.012, 0.005)},
    ),
}


@pytest.mark.parametrize(
    ("name", "p"), [(name, p) for name, row in PUBLISHED.items() for p in row[2]]
)
def test_the_published_errors_are_reproduced(name, p):
    """Four standard errors: under 1 false alarm in 1,000 for the whole table."""
    A, rank, table = PUBLISHED[name]
    (mean, deviation), n_seeds = table[p], 60
    options = {"n_oversamples": p, "max_iter": 0, "tol": None}
    svds = (randomized_svd(A, rank, **options, random_state=s) for s in range(n_seeds))
    errors = [np.linalg.norm(A - (svd.U * svd.s) @ svd.Vh, 2) for svd in svds]
    last_digit = 10 ** (np.floor(np.log10(mean)) - 1)
    assert abs(np.mean(errors) - mean) < 4 * deviation / n_seeds**0.5 + last_digit / 2


@pytest.mark.parametrize("p", [4, 10])
def test_the_range_finder_attains_its_bound_on_the_worst_case(p):
    """Huge leading values over a long flat tail make the bound nearly an equality.

    Four standard errors: 1 false alarm in 10,000.
    """
    rank, tail = 5, 400
    A = np.diag(np.r_[np.full(rank, 1e5), np.ones(tail)])
    options = {"n_oversamples": p, "max_iter": 0, "tol": None}
    bases = (range_finder(A, rank, **options, random_state=s).Q for s in range(100))
    ratios = [np.linalg.norm(A - Q @ (Q.T @ A)) ** 2 / tail for Q in bases]
    bound, slack = 1 + rank / (p - 1), 4 * np.std(ratios) / 10
    assert 0.93 * bound - slack < np.mean(ratios) < bound + slack


@given(
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(0, 40),
    st.integers(1, 40),
    st.sampled_from(SOLVERS),
    st.sampled_from([1e-200, 1.0, 1e200]),
)
def test_any_shape_rank_and_scale(n_rows, n_cols, true_rank, rank, solver, scale):
    A = normal(n_rows, true_rank) @ normal(true_rank, n_cols, seed=1)
    rank = min(rank, n_rows, n_cols)
    svd = randomized_svd(A * scale, rank, solver=solver, random_state=0)
    assert_allclose(svd.s / scale, svdvals(A)[:rank], rtol=1e-3, atol=1e-12)
    assert_allclose(svd.U.T @ svd.U, np.eye(rank), atol=1e-12)
    assert_allclose(svd.U.T @ A, svd.s[:, None] / scale * svd.Vh, atol=1e-11)


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (np.eye(3), {}, "Give rank, rtol or both"),
        (np.eye(3), {"rank": 4}, "rank must be between 1 and 3"),
        (np.eye(3), {"rtol": 0}, "rtol must be"),
        (np.eye(3), {"rank": 1, "norm": 2}, "norm must be one of"),
        (np.full((3, 3), np.nan), {"rank": 1}, "contains NaN"),
        (LinearOperator((3, 3), lambda x: x), {"rank": 1}, "rmatvec"),
    ],
)
def test_bad_input(A, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        randomized_svd(A, **options)
