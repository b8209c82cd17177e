import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import linalg

from sklearn_rla._numerics.skeletons.pivoting import completed, lu_pivots, qr_pivots
from tests.matrices import normal, with_spectrum

SHORT = {
    "flat": lambda dtype: normal(40, 300, dtype=dtype),
    "steep": lambda dtype: with_spectrum(40, 300, 0.5 ** np.arange(40), dtype=dtype),
    "graded": lambda dtype: normal(40, 300, dtype=dtype) * 0.7 ** np.arange(300)[::-1],
    "few long columns": lambda dtype: (
        with_spectrum(40, 900, 0.8 ** np.arange(40), dtype=dtype) / np.arange(1, 901)
    ),
}


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_qr_pivots_are_those_of_lapack(name, dtype, scale):
    matrix = SHORT[name](dtype)
    expected = linalg.qr(matrix, pivoting=True, mode="r")[1]
    assert_array_equal(qr_pivots(matrix * scale, 35), expected[:35])


def test_qr_pivots_stop_at_the_rank_but_see_small_columns():
    large, small = normal(2, 30)
    matrix = np.column_stack([large, 0 * large, 1e-25 * small, large / 3, 2 * large])
    assert_array_equal(qr_pivots(matrix, 4), [4, 2])
    assert len(qr_pivots(np.zeros((3, 3)), 2)) == 0


def test_lu_pivots_bound_the_multipliers():
    matrix = normal(20, 100)
    pivots = lu_pivots(matrix, 12, 2e-16)
    remaining = matrix.copy()
    for step, pivot in enumerate(pivots):
        assert pivot == np.abs(remaining[step]).argmax()
        remaining -= np.outer(
            remaining[:, pivot], remaining[step] / remaining[step, pivot]
        )


def test_completion_takes_zero_columns_last():
    norms = np.array([0, 1, 5, 2.0])
    assert_array_equal(completed(np.array([3]), 3, norms), [3, 2, 1])
