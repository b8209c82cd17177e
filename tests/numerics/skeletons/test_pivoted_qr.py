import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from sklearn_rla._numerics.skeletons import qr
from sklearn_rla.linalg import pivoted_qr
from tests.matrices import DTYPES, FORMS, normal, with_spectrum


@pytest.fixture
def sketched(monkeypatch):
    """Treat matrices that are quick to test as large ones."""
    monkeypatch.setattr(qr, "_MAX_CLASSICAL", 0)


def check_factors(A, result):
    """Check the structure, and return the relative error."""
    Q, R, eps = result.Q, result.R, np.finfo(A.dtype).eps
    assert Q.dtype == R.dtype == A.dtype
    assert_array_equal(np.sort(result.indices), np.arange(A.shape[1]))
    assert_array_equal(R, np.triu(R))
    assert_allclose(Q.conj().T @ Q, np.eye(len(R)), atol=30 * eps)
    columns = A[:, result.indices]
    assert linalg.norm(Q.conj().T @ columns - R) <= 30 * eps * linalg.norm(A)
    return linalg.norm(columns - Q @ R) / (linalg.norm(A) or 1)


def tails(R):
    return np.sqrt(np.cumsum((np.abs(R) ** 2).sum(axis=1)[::-1]))[::-1]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(300, 270), (150, 400), (256, 256), (200, 30)])
def test_full_factorization(dtype, shape, sketched):
    A = np.asfortranarray(normal(*shape, dtype=dtype))
    A.flags.writeable = False
    result = pivoted_qr(A, random_state=0)
    assert len(result.R) == min(shape)
    assert check_factors(A, result) < 30 * np.finfo(dtype).eps
    assert result.error == 0


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(90, 60), (60, 90), (1, 5), (5, 1)])
@pytest.mark.parametrize("goal", [{}, {"rank": 1}, {"rtol": 0.5}])
def test_a_small_matrix_is_pivoted_greedily(dtype, shape, goal):
    A = np.asfortranarray(normal(*shape, dtype=dtype))
    original = A.copy()
    result = pivoted_qr(A, **goal)
    assert_array_equal(A, original)
    error, R = check_factors(A, result), np.abs(result.R)
    assert result.error == pytest.approx(error, abs=1e-5)
    for step in range(len(R)):
        assert R[step, step] >= 0.999 * linalg.norm(R[step:], axis=0).max()
    if "rtol" in goal:
        assert error <= 0.5 < np.hypot(error, linalg.norm(R[-1]) / linalg.norm(A))
    else:
        assert len(R) == goal.get("rank", min(shape))


HARD = {
    "slow": lambda: with_spectrum(420, 400, 1 / np.arange(1, 401)),
    "steep": lambda: with_spectrum(420, 400, np.geomspace(1, 1e-13, 400)),
    "gap": lambda: with_spectrum(420, 400, np.r_[np.ones(150), np.full(250, 1e-10)]),
    "graded": lambda: normal(420, 400) * np.geomspace(1e-100, 1, 400),
    "copies": lambda: np.repeat(normal(420, 200), 2, 1) + 1e-9 * normal(420, 400),
}


@pytest.mark.parametrize("name", HARD)
def test_every_truncation_is_about_as_good_as_lapack(name, sketched):
    A = HARD[name]()
    ours = pivoted_qr(A, mode="r", random_state=0)
    assert ours.Q is None
    ratios = tails(ours.R) / tails(linalg.qr(A, pivoting=True, mode="economic")[1])
    assert np.median(ratios) < 1.1
    assert ratios.max() < 2


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("goal", [{"rank": 10}, {"rank": 150}, {"rtol": 0.1}, {}])
def test_truncation(form, dtype, goal, sketched):
    A = with_spectrum(340, 200, 1 / np.arange(1, 201), dtype=dtype)
    result = pivoted_qr(FORMS[form](A), **goal, random_state=0)
    error, rank = check_factors(A, result), len(result.R)
    reference = np.append(tails(linalg.qr(A, pivoting=True, mode="economic")[1]), 0)
    assert rank == goal.get("rank", rank)
    assert error <= 1.1 * reference[rank] / reference[0] + 1e-5
    assert error <= goal.get("rtol", 1)
    slack = 0.15 if form == "operator" else 1e-3
    assert result.error == pytest.approx(error, rel=slack, abs=1e-5)


def test_a_precision_finds_the_rank_in_a_later_block(sketched):
    assert len(pivoted_qr(HARD["gap"](), rtol=1e-7, random_state=0).R) == 150


@pytest.mark.parametrize(
    ("dtype", "power"), [("f4", 100), ("f4", -100), ("f8", 900), ("f8", -900)]
)
@pytest.mark.parametrize("limit", [0, 2**20])
def test_extreme_scale(dtype, power, limit, monkeypatch):
    monkeypatch.setattr(qr, "_MAX_CLASSICAL", limit)
    A = with_spectrum(200, 180, np.ones(140), dtype=np.dtype(dtype))
    result = pivoted_qr(np.ldexp(A, power), rtol=1e-4, random_state=0)
    assert len(result.R) == 140
    assert_allclose(
        result.Q @ np.ldexp(result.R, -power), A[:, result.indices], atol=1e-5
    )


def test_threads_change_only_rounding(sketched):
    A = normal(400, 350)
    one, two = (pivoted_qr(A, n_jobs=n, random_state=0) for n in (1, 2))
    assert_array_equal(one.indices, two.indices)
    assert_allclose(one.R, two.R, atol=1e-11)


def test_bad_arguments():
    with pytest.raises(ValueError, match="mode"):
        pivoted_qr(np.eye(3), mode="full")
    with pytest.raises(ValueError, match="rank must be between 1 and 3"):
        pivoted_qr(np.eye(3), 4)
    with pytest.raises(ValueError, match="infinity"):
        pivoted_qr([[1, np.inf]])
    with pytest.raises(MemoryError, match="lower rank"):
        pivoted_qr(sparse.eye_array(10**6))


@given(st.integers(1, 200), st.integers(1, 200), st.integers(0, 200), st.booleans())
def test_any_shape_and_rank(n_rows, n_cols, rank, full):
    A = np.round(normal(n_rows, rank)) @ np.round(normal(rank, n_cols, seed=1))
    stop = None if full else min(n_rows, n_cols, rank + 3)
    for limit in (0, 2**20):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(qr, "_MAX_CLASSICAL", limit)
            assert check_factors(A, pivoted_qr(A, stop, random_state=0)) < 1e-14
