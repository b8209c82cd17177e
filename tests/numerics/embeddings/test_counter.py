import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import stats

from sklearn_rla._numerics.embeddings import counter
from sklearn_rla._numerics.embeddings.draw import sparse_columns

TABLES = [counter.uniform_rows, counter.sign_rows, counter.gaussian_rows]


def test_first_row_of_key_zero_follows_splitmix64():
    def splitmix(state, count):
        for _ in range(count):
            z = state = (state + 0x9E3779B97F4A7C15) % 2**64
            z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
            z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
            yield z ^ z >> 31

    (row_key,) = splitmix(0, 1)
    assert row_key == 0xE220A8397B1DCDAF
    assert counter.random_bits(0, 0, 1, 5)[0].tolist() == list(splitmix(row_key, 5))


@pytest.mark.parametrize("table", TABLES)
@given(
    key=st.integers(0, 2**63 - 1), start=st.integers(0, 2**40), cut=st.integers(0, 9)
)
def test_entries_depend_on_position_alone(table, key, start, cut):
    whole = table(key, start, 10, 70)
    assert_array_equal(table(key, start + cut, 10 - cut, 3), whole[cut:, :3])


@pytest.mark.parametrize("table", TABLES[1:])
def test_related_keys_give_uncorrelated_columns(table):
    # 64 * 63 / 2 two-sided tests at 5.5 standard errors: false alarms below 1e-4.
    keys = [0, 1, counter.derive_key(0, 0), counter.derive_key(0, 1)]
    values = np.hstack([table(key, 0, 10_000, 16) for key in keys])
    assert np.abs(np.triu(values.T @ values, 1)).max() < 5.5 * np.sqrt(10_000)


@pytest.mark.parametrize("lag", [1, 2, 3, 64])
def test_sparse_columns_collide_as_independent_ones_would(lag):
    # Eight tests in all, each with a false-alarm rate of 1e-5.
    key = counter.draw_key(np.random.default_rng(0))
    S = sparse_columns("sparse_sign", key, 0, 100_000, 400, float)
    rows, signs = S.indices.reshape(-1, 8), np.sign(S.data).reshape(-1, 8)
    meet = rows[lag:] == rows[:-lag]
    counts = np.bincount(np.minimum(meet.sum(axis=1), 3))
    law = stats.binom(8, 1 / 50)
    expected = len(meet) * np.r_[law.pmf([0, 1, 2]), law.sf(2)]
    assert stats.chisquare(counts, expected).pvalue > 1e-5
    agree = (signs[lag:] == signs[:-lag])[meet]
    assert stats.binomtest(agree.sum(), len(agree)).pvalue > 1e-5


def test_gaussian_rows_are_normal():
    values = counter.gaussian_rows(3, 0, 500, 100).ravel()
    assert stats.kstest(values, "norm").pvalue > 1e-4  # the false-alarm rate
