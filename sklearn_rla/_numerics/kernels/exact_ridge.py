"""Kernel ridge regression on all rows, by Nystrom-preconditioned conjugate gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..conjugate_gradients import conjugate_gradients
from ..dense import column_norms, orthonormalize
from ..dtypes import Array, Matrix
from ..progress import Progress
from ..threads import even_slices, map_shares, single_threaded_blas
from .description import Kernel
from .evaluation import against
from .model import Model

Product = Callable[[Array], Array]


@dataclass(frozen=True)
class Solution:
    """Dual coefficients, intercepts, and the largest relative residual."""

    dual: Array
    intercept: Array
    residual: float
    n_iter: int


def kernel_product(kernel: Kernel, rows: Matrix, n_jobs: int | None) -> Product:
    """Return ``B -> K @ B``, which evaluates half of ``K``, a tile at a time."""
    tiles = even_slices(rows.shape[0], 384, 1)
    # Long and short strips alternate, so that the threads' shares are equal.
    order = sorted(range(len(tiles)), key=lambda i: min(i, len(tiles) - 1 - i))

    def multiply(B: Array) -> Array:
        def strips(share: Iterator[int]) -> Array:
            product = np.zeros(B.shape)
            for index in share:
                own = tiles[index]
                columns = against(kernel, rows[own])
                product[own] += np.dot(columns(rows[own]), B[own])
                for other in tiles[:index]:
                    values = columns(rows[other])
                    product[other] += np.dot(values, B[own])
                    product[own] += np.dot(values.T, B[other])
            return product

        return np.sum(map_shares(strips, order, n_jobs), axis=0)

    return multiply


def solve_exactly(
    product: Product,
    model: Model,
    features: Array,
    targets: Array,
    weights: Array | None,
    alpha: Array,
    *,
    center: bool,
    tol: float,
    max_iter: int,
    progress: Progress,
) -> Solution:
    """Solve ``(K + alpha / weights) dual + intercept = targets``.

    With ``D`` the roots of the weights and ``P`` the projection that centres,
    ``dual = D z`` for ``(P D K D P + alpha) z = P D targets``. No eigenvalue is below
    ``alpha``, so a residual of ``tol * alpha * |z|`` bounds the relative error of
    ``z`` by ``tol``. As alpha vanishes that is out of reach, and a thousandth of
    ``tol`` times the right-hand side is accepted.
    """
    summary = model.summary
    roots = np.ones((len(targets), 1)) if weights is None else np.sqrt(weights)[:, None]
    shares = roots[:, 0] ** 2 / summary.weight

    def centered(values: Array) -> Array:
        return roots * (values - shares @ values if center else values)

    def spread(z: Array) -> Array:
        return roots * (
            z - np.outer(roots, roots.T @ z) / summary.weight if center else z
        )

    basis, values = np.empty((len(targets), 0)), np.empty(0)
    if features.shape[1]:
        basis, triangle = orthonormalize(centered(features))
        rotation, values, _ = np.linalg.svd(triangle)
        basis = basis @ rotation
    # What the landmarks miss acts on the rest of the space like more regularization.
    rest = max(summary.missed / len(targets), model.rounding * summary.trace)
    right = centered(targets)
    z, n_iter = np.zeros_like(right), 0
    for value in np.unique(alpha):
        chosen, level = alpha == value, value + rest or 1.0
        shrink = (values**2 / (values**2 + level))[:, None]
        with single_threaded_blas():
            iterate = conjugate_gradients(
                lambda B, a=value: centered(product(spread(B))) + a * B,  # type: ignore[misc]
                right[:, chosen],
                lambda B, s=shrink: B - basis @ (s * (basis.T @ B)),  # type: ignore[misc]
                rtol=tol / 1000,
                atol=lambda x, a=value: tol * a * column_norms(x),  # type: ignore[misc]
                max_iter=max_iter,
                progress=progress,
            )
        z[:, chosen], n_iter = iterate.x, max(n_iter, iterate.n_iter)
    dual = spread(z)
    fitted = product(dual)
    # Measured afresh: the recurrence goes on falling after rounding has stopped this.
    misfit, sizes = right - centered(fitted) - alpha * z, column_norms(right)
    residual = (column_norms(misfit) / np.where(sizes > 0, sizes, 1)).max()
    intercept = shares @ (targets - fitted) if center else np.zeros(len(alpha))
    return Solution(dual, intercept, float(residual), n_iter)
