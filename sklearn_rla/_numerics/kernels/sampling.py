"""Bounded samples of rows, chosen by position so that storage makes no difference."""

from typing import Any

import numpy as np

from ..dtypes import Array
from ..embeddings.counter import uniform_rows
from ..operators import Block, as_operator

_STEP = 2**16


def priorities(key: int, positions: Array) -> Array:
    """Return a uniform number for each position; the lowest make a sample."""
    values = np.empty(len(positions))
    runs = np.flatnonzero(np.diff(positions, prepend=-2) != 1)
    for first, last in zip(runs, [*runs[1:], len(positions)], strict=False):
        start = int(positions[first])
        values[first:last] = uniform_rows(key, start, int(last - first), 1)[:, 0]
    return values


def sample_positions(
    n_rows: int, size: int, key: int, weights: Any = None
) -> tuple[Array, Array | None]:
    """Return up to ``size`` sorted positions, uniform among rows of positive weight.

    Their weights come second. Memory does not grow with ``n_rows``.
    """
    if weights is None:
        if size >= n_rows:
            return np.arange(n_rows), None
        rng = np.random.default_rng(key)
        return np.sort(rng.choice(n_rows, size, replace=False, shuffle=False)), None

    def lowest(table: Array) -> Array:
        if len(table) <= size:
            return table
        return table[np.sort(np.argpartition(table[:, 0], size)[:size])]

    def candidates(block: Block) -> Array:
        count = block.shape[0]
        draws = uniform_rows(key, block.start, count, 1)
        positions = block.start + np.arange(count)
        table = np.column_stack([draws, positions, block.toarray()])
        return lowest(table[table[:, 2] > 0])

    table = as_operator(weights[:, None], n_jobs=1).reduce_blocks(
        candidates, lambda *tables: lowest(np.vstack(tables)), block_rows=_STEP
    )
    return table[:, 1].astype(np.intp), table[:, 2].copy()
