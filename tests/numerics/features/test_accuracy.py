from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse, stats

from sklearn_rla._numerics.features.accuracy import (
    Resampling,
    merge_samples,
    relative_error,
    sample_rows,
)
from sklearn_rla._numerics.operators import Block
from tests.matrices import normal


def sample_of(key, edges, form=np.asarray):
    """Stream rows that hold their own number, cut at these edges."""
    sample = None
    for start, stop in pairwise(edges):
        plan = Resampling.draw(key, start - edges[0], stop - start, 1)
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
        assert len(np.unique(sample)) == 256
        counts += np.bincount(sample[:, 0].astype(int) // 100, minlength=20)
    assert stats.chisquare(counts).pvalue > 1e-6


def test_a_sparse_stream_keeps_the_same_rows_sparse():
    edges = [0, 5, 400, 900]
    rows = sample_rows(sample_of(0, edges, sparse.csr_array))
    assert sparse.issparse(rows)
    assert np.array_equal(rows.toarray(), sample_of(0, edges))


def test_the_error_is_exact_when_every_row_is_in_the_sample():
    features, exact = normal(9, 4), normal(9, 9, seed=1)
    expected = np.linalg.norm(exact - features @ features.T) / np.linalg.norm(exact)
    assert relative_error(exact, features, 9) == pytest.approx(expected)
