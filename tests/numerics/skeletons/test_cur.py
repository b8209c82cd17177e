import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from sklearn_rla.linalg import cur
from tests.matrices import DTYPES, FORMS, CountingArray, normal, with_spectrum


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("goal", [{"rank": 12}, {"rtol": 0.05}])
def test_the_core_is_the_least_squares_one(form, dtype, goal):
    A = with_spectrum(280, 130, 0.8 ** np.arange(130), dtype=dtype)
    result = cur(FORMS[form](A), **goal, random_state=0)
    C, R = A[:, result.column_indices], A[result.row_indices]
    assert_array_equal(dense(result.C), C)
    assert_array_equal(dense(result.R), R)
    expected = linalg.pinv(C) @ A @ linalg.pinv(R)
    close = 2000 * np.finfo(dtype).eps * np.abs(expected).max()
    assert result.U.dtype == result.toarray().dtype == dtype
    assert_allclose(result.U, expected, atol=close)
    error = linalg.norm(A - result.toarray()) / linalg.norm(A)
    assert error <= goal.get("rtol", 3 * 0.8**12)
    assert result.error == pytest.approx(error, rel=0.2 if form == "operator" else 1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("rank", [40, 55])
def test_a_spectrum_that_falls_to_1e_14(form, dtype, rank):
    A = with_spectrum(260, 200, np.geomspace(1, 1e-14, 40), dtype=dtype)
    result = cur(FORMS[form](A), rank, random_state=0)
    B, backward = normal(200, 3), result.aslinearoperator().H
    assert linalg.norm(A - result.toarray()) < 3e-14
    assert linalg.norm(A @ B - result @ B) < 3e-14 * linalg.norm(B)
    assert linalg.norm(A.conj().T - backward @ np.eye(260)) < 3e-14
    for left in (normal(3, 260), normal(1, 260)[0], sparse.eye_array(2, 260).tocsr()):
        assert linalg.norm(left @ A - left @ result) < 3e-14 * linalg.norm(dense(left))
    assert result.error < 3e-14
    # The reason for the factors: the product with the explicit core is far worse.
    assert linalg.norm(A - result.C @ (result.U @ result.R)) > 1e-7


def test_sparse_factors_keep_exactly_the_stored_entries():
    A = sparse.random_array((500, 400), density=0.02, format="csr", random_state=0)
    result = pickle.loads(pickle.dumps(cur(A, 20, random_state=0)))
    assert result.C.nnz == A[:, result.column_indices].nnz
    assert result.R.nnz == A[result.row_indices].nnz
    vector = normal(400)
    assert_allclose(result @ vector, result.toarray() @ vector, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_scale(scale):
    A = with_spectrum(200, 100, [3, 2, 1], dtype=np.float32)
    result = cur(A * np.float32(scale), 5, random_state=0)
    assert_allclose(result.toarray() / np.float32(scale), A, atol=1e-6)


def test_on_disk_input_gives_the_same_factors():
    A = with_spectrum(300, 150, 0.8 ** np.arange(150))
    on_disk, in_memory = (cur(M, 10, random_state=0) for M in (CountingArray(A), A))
    assert_allclose(on_disk.toarray(), in_memory.toarray(), atol=1e-12)
