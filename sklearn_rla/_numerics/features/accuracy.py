"""How far features are from their kernel, judged on a uniform sample of the rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..dense import norm
from ..dtypes import Array, Matrix
from ..operators import Block
from ..operators.base import stack_rows

_MAX_ROWS, _MIN_ROWS = 256, 32
_MAX_ENTRIES = 2**20


@dataclass(frozen=True)
class Resampling:
    """Which rows a uniform sample of two joined streams takes from each.

    Attributes
    ----------
    kept : ndarray
        Positions in the sample of the earlier stream.
    added : ndarray
        Sorted positions in the later stream.
    """

    kept: Array
    added: Array

    @classmethod
    def draw(cls, key: int, n_old: int, n_new: int, n_features: int) -> "Resampling":
        """Plan the sample from the counts alone, so that any pass can collect it."""
        size = sample_size(n_old + n_new, n_features)
        rng = np.random.default_rng([key, n_old, n_new])
        chosen = rng.choice(n_old + n_new, size, replace=False)
        added = np.sort(chosen[chosen >= n_old]) - n_old
        kept = rng.permutation(sample_size(n_old, n_features))[: size - len(added)]
        return cls(kept, added)

    def pick(self, block: Block) -> list[Matrix]:
        """Return the rows that one block of the later stream adds, if any."""
        span = (block.start, block.start + block.shape[0])
        first, last = np.searchsorted(self.added, span)
        rows = self.added[first:last] - block.start
        return [block.rows(rows)] if len(rows) else []

    def join(self, sample: Any, picked: list[Matrix]) -> Any:
        """Return the stored form of the new sample."""
        if not picked:
            return sample
        old = [sample_rows(sample)[self.kept]] if len(self.kept) else []
        rows = stack_rows(old + picked)
        if sparse.issparse(rows):
            return rows.data, rows.indices, rows.indptr, rows.shape
        return rows


def sample_size(n_rows: int, n_features: int) -> int:
    """Return how many of ``n_rows`` rows are kept."""
    return min(n_rows, _MAX_ROWS, max(_MAX_ENTRIES // n_features, _MIN_ROWS))


def sample_rows(sample: Any) -> Matrix:
    """Return a stored sample as a dense or CSR array."""
    if isinstance(sample, np.ndarray):
        return sample
    return sparse.csr_array(tuple(sample[:3]), shape=tuple(sample[3]), copy=True)


def merge_samples(
    key: int, first: Any, n_first: int, second: Any, n_second: int
) -> Any:
    """Return a uniform sample of two streams, given one of each."""
    rows = sample_rows(second)
    plan = Resampling.draw(key, n_first, n_second, rows.shape[1])
    order = np.random.default_rng([key, n_second]).permutation(rows.shape[0])
    count = len(plan.added)
    return plan.join(first, [rows[order[:count]]] if count else [])


def relative_error(exact: Array, features: Array, n_rows: int) -> float:
    """Estimate ``|K - Z Z'|_F / |K|_F`` on ``n_rows`` rows from a sample of them.

    The diagonal is a larger part of the sample's matrix than of the whole one, and is
    unlike the other entries, so it is weighted down.
    """
    features = features.astype(np.float64, copy=False)
    weights = np.ones(exact.shape)
    if n_rows > 1:
        np.fill_diagonal(weights, math.sqrt((len(exact) - 1) / (n_rows - 1)))
    error = norm((exact - features @ features.T) * weights)
    size = norm(exact * weights)
    return error / size if size else math.inf if error else 0.0


def count_noisy(eigenvalues: Array, tail: float, size: int) -> int:
    """Count the eigenvalues that are under four times the noise of random features.

    The trace ``tail`` beyond the leading eigenvalues has to fit into the other
    directions of ``size`` features. Its mean over them is added to every eigenvalue, as
    in a sample covariance matrix, and makes components out of a flat spectrum.
    """
    values = eigenvalues[eigenvalues > 0]
    if not len(values):
        return 0
    # The last counts as tail, so that a request for every direction is judged too.
    noise = (tail + values[-1]) / (size - len(values) + 1)
    return int((values < 4 * noise).sum())
