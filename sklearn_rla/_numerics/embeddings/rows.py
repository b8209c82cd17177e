"""Embeddings with a column for every data row, however many rows there will be.

Column i depends on the key and on i alone, so the sketch of a matrix is the sum of
the sketches of its blocks, whoever computes them and however the rows are cut.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from ..checks import check_option
from ..dtypes import Matrix
from .counter import derive_key
from .draw import (
    DENSE_KINDS,
    KINDS,
    N_NONZEROS,
    SPARSE_KINDS,
    Subsampled,
    dense_columns,
    draw_subsampled,
    some_columns,
    sparse_columns,
    subsampled_entries,
)


def _panels(
    kind: str, key: int, start: int, n_rows: int, size: int, dtype: DTypeLike
) -> Iterator[Subsampled]:
    """Yield the pieces of an endless row of independent subsampled transforms."""
    width = max(1 << (2 * size - 1).bit_length(), 1024)
    for panel in range(start // width, -(-(start + n_rows) // width)):
        drawn = draw_subsampled(kind, derive_key(key, panel), size, width, dtype)
        first = start - panel * width
        yield some_columns(drawn, slice(max(first, 0), first + n_rows))


def row_map(
    kind: str,
    key: int,
    start: int,
    n_rows: int,
    size: int,
    dtype: DTypeLike,
    n_nonzeros: int = N_NONZEROS,
) -> Matrix:
    """Return columns ``start`` to ``start + n_rows`` of an isotropic map.

    The result has shape ``(size, n_rows)``. It is real CSC for the sparse kinds and
    dense for the others.
    """
    if check_option("sketch", kind, KINDS) in SPARSE_KINDS:
        return sparse_columns(kind, key, start, n_rows, size, dtype, n_nonzeros)
    if kind in DENSE_KINDS:
        return dense_columns(kind, key, start, n_rows, size, dtype)
    panels = _panels(kind, key, start, n_rows, size, dtype)
    pieces = [subsampled_entries(panel, dtype) for panel in panels]
    return np.hstack([np.empty((size, 0), dtype), *pieces])
