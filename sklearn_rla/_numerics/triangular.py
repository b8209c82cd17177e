"""The triangular factor of a matrix whose rows arrive in batches."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from .dtypes import Array, double_dtype


def append_rows(
    factor: Array | None, rows: Array, n_pivots: int | None = None
) -> Array:
    """Return the ``R`` of a QR factorization of ``factor`` stacked on ``rows``.

    Start a stream with ``factor=None``, and merge two streams by passing one's
    factor as ``rows``. Householder reflections make the result exact for rows that
    differ by rounding in each column, so the condition number is not squared and
    the columns' units do not matter. A batch of ``r`` rows costs ``2 r n^2`` flops.

    The result is upper trapezoidal, in double precision, with at most ``n_pivots``
    rows (default: one for each column). For least squares, put the targets in the
    last columns and let ``n_pivots`` count the others: ``[A, B]`` then becomes
    ``[R, Q^H B]``. Neither argument is written to.
    """
    width = rows.shape[1]
    factor = np.empty((0, width)) if factor is None else factor
    dtype = double_dtype(np.result_type(factor, rows))
    known = len(factor)
    new = min(len(rows), (width if n_pivots is None else n_pivots) - known)
    result = np.zeros((known + new, width), dtype, order="F")
    result[:known] = factor
    if not len(rows):
        return result
    rest = np.array(rows, dtype, order="F")
    if known:
        rest = _eliminate(result[:known], rest)
    if new:
        result[known:, known:] = _triangularize(rest, new)
    return result


def _panel_width(n_cols: int) -> int:
    return min(n_cols, 8 if n_cols < 128 else 32)


def _eliminate(factor: Array, rows: Array) -> Array:
    """Fold the leading columns of ``rows`` into ``factor``; return the others."""
    size = len(factor)
    tpqrt, tpmqrt = get_lapack_funcs(("tpqrt", "tpmqrt"), (rows,))
    factor[:, :size], V, T, _ = tpqrt(
        0, _panel_width(size), factor[:, :size], rows[:, :size], True, True
    )
    rest = rows[:, size:]
    if rest.size:
        trans = "C" if rows.dtype.kind == "c" else "T"
        factor[:, size:], rest, _ = tpmqrt(
            0, V, T, factor[:, size:], rest, trans=trans, overwrite_b=True
        )
    return rest


def _triangularize(rows: Array, size: int) -> Array:
    """Return the first ``size`` rows of the factor of ``rows``, overwriting them."""
    geqrt, gemqrt = get_lapack_funcs(("geqrt", "gemqrt"), (rows,))
    V, T, _ = geqrt(min(size, 64), rows[:, :size], overwrite_a=True)
    rest = rows[:, size:]
    if rest.size:
        trans = "C" if rows.dtype.kind == "c" else "T"
        rest, _ = gemqrt(V, T, rest, trans=trans, overwrite_c=True)
    return np.hstack([np.triu(V[:size]), rest[:size]])
