from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse, stats

from sklearn_rla._numerics.features.accuracy import relative_error
from sklearn_rla._numerics.features.sample import (
    EMPTY,
    Resampling,
    merge_samples,
    pieces,
)
from sklearn_rla._numerics.operators import Block
from tests.matrices import normal


def sample_of(key, edges, form=np.asarray):
    """Stream rows that hold their own number, cut at these edges."""
    sample = EMPTY
    for start, stop in pairwise(edges):
        plan = Resampling.draw(key, start - edges[0], stop - start, 1, True)
        rows = form(np.arange(start, stop, dtype=float)[:, None])
        sample = plan.join(sample, plan.pick(Block(rows)))
    return sample


@pytest.mark.parametrize("merged", [False, True])
def test_the_sample_is_uniform(merged):
    """Sampling without replacement only lowers chi-squared: false alarms < 1e-6."""
    counts = np.zeros(20)
    for key in range(60):
        if merged:
            shards = (
                sample_of(key, [0, 10, 700]),
                700,
                sample_of(key, [700, 2000]),
                1300,
            )
            sample = merge_samples(key, *shards)
        else:
            sample = sample_of(key, [0, 1, 100, 300, 301, 1500, 2000])
        assert sorted(sample["longest"][:, 0]) == list(range(2000 - 128, 2000))
        assert len(np.unique(sample["uniform"])) == 256
        counts += np.bincount(sample["uniform"][:, 0].astype(int) // 100, minlength=20)
    assert stats.chisquare(counts).pvalue > 1e-6


@pytest.mark.parametrize("part", EMPTY)
def test_a_sparse_stream_keeps_the_same_rows_sparse(part):
    edges = [0, 5, 400, 900]
    (rows,) = pieces(sample_of(0, edges, sparse.csr_array)[part])
    assert sparse.issparse(rows)
    assert np.array_equal(rows.toarray(), sample_of(0, edges)[part])


@pytest.mark.parametrize("n_sure", [0, 3, 8])
def test_the_error_is_exact_when_every_row_is_in_the_sample(n_sure):
    features, exact = normal(9, 4), normal(9, 9, seed=1)
    expected = np.linalg.norm(exact - features @ features.T) / np.linalg.norm(exact)
    assert relative_error(exact, features, 9, n_sure) == pytest.approx(expected)
