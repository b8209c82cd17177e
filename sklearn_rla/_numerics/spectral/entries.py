"""Exact figures that one pass over stored entries gives."""

import math

import numpy as np
from scipy import sparse

from ..dense import column_norms, norm, unit_scale
from ..dtypes import Array, Matrix, double_dtype
from ..operators import Block, Operator


def stored(block: Block) -> Matrix:
    """Return the rows of a block as they are stored: dense or CSR."""
    return block.data if sparse.issparse(block.data) else block.toarray()


def stored_values(block: Block) -> Array:
    rows = stored(block)
    return rows.data if sparse.issparse(rows) else rows


def exact_diagonal(A: Operator) -> Array:
    """Return the diagonal of a square matrix, in double precision."""
    like = np.empty(0, double_dtype(A.dtype))
    return np.asarray(
        A.map_blocks(lambda block: stored(block).diagonal(block.start), like=like)
    )


def frobenius_norm(A: Operator) -> float:
    return A.reduce_blocks(lambda block: norm(stored_values(block)), math.hypot)


def line_norms(rows: Matrix, axis: int) -> Array:
    """Return the norms of the columns (axis 0) or rows (axis 1), dense or CSR."""
    if not sparse.issparse(rows):
        return column_norms(rows.T if axis else rows)
    sizes = np.abs(rows.data).astype(np.float64)
    scale = unit_scale(float(sizes.max(initial=0)))
    lines = rows.tocoo().coords[1 - axis]
    return (
        np.sqrt(np.bincount(lines, (sizes * scale) ** 2, rows.shape[1 - axis])) / scale
    )
