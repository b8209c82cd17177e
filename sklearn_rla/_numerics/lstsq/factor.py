"""Factoring a summary: its solution, its numerical rank, and a preconditioner."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..dense import adjoint, column_norms
from ..dtypes import Array
from ..embeddings.counter import gaussian_rows
from ..triangular import append_rows

#: Beyond this condition number, the Gram matrix has lost its small eigenvalues.
_GRAM_CONDITION = 3e7


@dataclass(frozen=True)
class Factorization:
    """A summary of ``A`` on top of ``sqrt(alpha) I``, factored with unit columns.

    Attributes
    ----------
    x : ndarray of shape (n_features, n_targets)
        A solution of the summarized problem; see ``shorten``.
    preconditioner : ndarray of shape (n_features, rank)
        Multiplied by this, the summary has orthonormal columns.
    scales : ndarray of shape (n_features,)
        The norms of the columns; zero for those that are left out.
    largest, smallest : float
        Estimates of the extreme singular values, above ``cutoff``, after scaling.
    weakest : ndarray of shape (n_features,)
        A vector that the summary maps to one of length ``smallest``.
    null : ndarray of shape (n_features, nullity)
        An orthonormal basis of the scaled null space, within the columns kept.
    """

    x: Array
    preconditioner: Array
    scales: Array
    largest: float
    smallest: float
    weakest: Array
    null: Array
    cutoff: float

    @property
    def rank(self) -> int:
        return self.preconditioner.shape[1]

    @property
    def condition(self) -> float:
        return self.largest / self.smallest

    def shorten(self, x: Array) -> Array:
        """Return the shortest equivalent of ``x``, in the columns' own units.

        Rounding errors in the null vectors would be magnified by the ratios of the
        units. In echelon form each vector belongs to one dependency, and its entries
        elsewhere can be recognized as rounding errors and removed.
        """
        involved = np.flatnonzero(np.linalg.norm(self.null, axis=1) > self.cutoff)
        if not len(involved):
            return x
        null, scales = self.null[involved], self.scales[involved, None]
        preference = np.maximum(scales.min() / scales, math.sqrt(self.cutoff))
        _, order = linalg.qr((null * preference).T, mode="r", pivoting=True)
        basis = np.linalg.solve(null[order[: null.shape[1]]].T, null.T).T
        basis[np.abs(basis) <= self.cutoff] = 0
        basis /= scales
        basis /= column_norms(basis)
        x, inverse = x.copy(), linalg.pinvh(adjoint(basis) @ basis)
        for _ in range(2):  # the first round leaves errors from the largest entries
            x[involved] -= basis @ (inverse @ (adjoint(basis) @ x[involved]))
        return x


def rank_cutoff(largest: float, eps: float) -> float:
    """Return the singular value below which unit columns count as dependent.

    The first term is what long sums in double precision can leave of a zero. The
    second is what storing the entries with precision ``eps`` does to one.
    """
    return max(1e-13 * largest, 4 * eps)


def _top_singular(matrix: Array) -> tuple[float, Array]:
    """Estimate the largest singular value from below, with its left vector."""
    vector = gaussian_rows(0, 0, 1, len(matrix))[0]
    for _ in range(6):
        vector = (vector.conj() @ matrix).conj()
        vector = matrix @ (vector / np.linalg.norm(vector))
        size = np.linalg.norm(vector)
        vector /= size
    return float(size), vector


def _in_units(values: Array, scales: Array) -> Array:
    """Undo the scaling of vectors, and put zeros where columns were left out."""
    kept = scales > 0
    result = np.zeros((len(scales), *values.shape[1:]), values.dtype)
    result[kept] = values
    divisors = np.where(kept, scales, 1.0)
    result /= divisors[:, None] if values.ndim == 2 else divisors
    return result


def _from_triangle(
    R: Array, targets: Array, scales: Array, eps: float
) -> Factorization | None:
    """Return the factorization if the scaled triangle clearly has full rank."""
    if not np.abs(R.diagonal()).min() > rank_cutoff(1.0, eps):
        return None
    inverse, _ = linalg.get_lapack_funcs("trtri", (R,))(R)
    with np.errstate(all="ignore"):
        (largest, _), (growth, weakest) = _top_singular(R), _top_singular(inverse)
    cutoff = rank_cutoff(largest, eps)
    if not 0 < 4 * cutoff * growth < 1:
        return None
    x = linalg.solve_triangular(R, targets, check_finite=False)
    x, inverse, weakest = (_in_units(v, scales) for v in (x, inverse, weakest))
    null = np.empty((len(scales), 0))
    return Factorization(x, inverse, scales, largest, 1 / growth, weakest, null, cutoff)


def factor_gram(
    gram: Array, norms: Array, alpha: float, eps: float
) -> Factorization | None:
    """Factor ``A.H @ [A, B]`` by Cholesky; return None where that is not safe.

    Columns whose entry of ``norms`` is zero are left out.
    """
    n, kept = len(gram), norms > 0
    if not (np.isfinite(gram).all() and kept.any() and norms[kept].min() > 1e-120):
        return None
    scales = np.hypot(norms, math.sqrt(alpha)) * kept
    units = 1 / scales[kept]
    scaled = (gram[:, :n] if kept.all() else gram[np.ix_(kept, kept)]) * units
    scaled *= units[:, None]
    scaled[np.diag_indices_from(scaled)] += alpha * units**2
    try:
        # The transpose is in Fortran order, so that LAPACK needs no copy.
        R = linalg.cholesky(scaled.T.conj(), overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    products = gram[kept, n:] * units[:, None]
    targets = linalg.solve_triangular(R, products, trans="C", check_finite=False)
    found = _from_triangle(R, targets, scales, eps)
    return found if found and found.condition < _GRAM_CONDITION else None


def factor_rows(rows: Array, norms: Array, alpha: float, eps: float) -> Factorization:
    """Factor ``[A, B]``, revealing the rank. It is cheapest if ``A`` is a triangle.

    Columns are measured against ``norms``, and left out where that is zero.
    """
    n, kept = len(norms), norms > 0
    scales = np.hypot(norms, math.sqrt(alpha)) * kept
    size = int(kept.sum())
    if not size:
        x, nothing = np.zeros((n, rows.shape[1] - n), rows.dtype), np.empty((n, 0))
        return Factorization(x, nothing, scales, 1.0, 1.0, scales, nothing, eps)
    scaled = np.hstack([rows[:, :n][:, kept] / scales[kept], rows[:, n:]])
    if len(scaled) != size or np.tril(scaled, -1).any():
        scaled = append_rows(None, scaled, size)
    if alpha:
        penalty = np.eye(size, scaled.shape[1]) * (alpha**0.5 / scales[kept, None])
        # Reflections are accurate in the light rows only if the heavy ones come first.
        if alpha**0.5 > norms.max():
            scaled, penalty = penalty, scaled
        scaled = append_rows(scaled, penalty, size)
    R, targets = scaled[:, :size], scaled[:, size:]
    if len(R) == size and (found := _from_triangle(R, targets, scales, eps)):
        return found
    U, values, Vh = np.linalg.svd(R)
    cutoff = rank_cutoff(values[0], eps)
    rank = max(int((values > cutoff).sum()), 1)
    preconditioner = _in_units(adjoint(Vh[:rank]) / values[:rank], scales)
    null = np.zeros((n, size - rank), Vh.dtype)
    null[kept] = adjoint(Vh[rank:])
    return Factorization(
        preconditioner @ (adjoint(U[:, :rank]) @ targets),
        preconditioner,
        scales,
        float(values[0]),
        float(values[rank - 1]),
        preconditioner[:, -1] * values[rank - 1],
        null,
        cutoff,
    )
