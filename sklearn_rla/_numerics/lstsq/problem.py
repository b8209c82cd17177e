"""A least-squares problem as the fused, one-pass products that iterations need."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dense import column_norms, unit_scale
from ..dtypes import Array, double_dtype
from ..operators import Block, Operator
from .compress import LARGE_OFFSET
from .summary import Summary


@dataclass(frozen=True)
class Data:
    """The rows of a problem. ``B`` and ``weights`` are aligned with ``A``."""

    A: Operator
    B: Any
    weights: Any = None
    center: bool = False

    @property
    def n_targets(self) -> int:
        return math.prod(self.B.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        """The double precision type of the solution."""
        return double_dtype(np.result_type(self.A.dtype, self.B.dtype))


class _Centering:
    """A mean in two parts, and the columns that must lose it before any product."""

    def __init__(self, origin: Array, offset: Array, large: Array) -> None:
        self.mean = origin + offset
        self.remainder = (origin - self.mean) + offset
        self.large = np.flatnonzero(large)
        # Copying a few columns in every pass is far cheaper than copying them all.
        self.whole = 4 * len(self.large) > len(large)

    def split(self, block: Block) -> tuple[Block, Block | None]:
        """Return the centred block, and its large columns if they are wrong there."""
        if self.whole and isinstance(block.data, np.ndarray):
            return Block(block.data - self.mean, 0, self.remainder), None
        main = Block(block.data, 0, self.mean if self.mean.any() else None)
        if not len(self.large):
            return main, None
        moved = block.columns(self.large) - self.mean[self.large]
        return main, Block(moved, 0, self.remainder[self.large])

    def times(self, main: Block, extra: Block | None, X: Array) -> Array:
        if extra is None:
            return main @ X
        others = X.copy()
        others[self.large] = 0
        return main @ others + extra @ X[self.large]

    def adjoint_times(self, main: Block, extra: Block | None, Y: Array) -> Array:
        product = main.rmatmat(Y)
        if extra is not None:
            product[self.large] = extra.rmatmat(Y)
        return product


def _normal(center: _Centering, X: Array, block: Block, weights: Array | None) -> Array:
    parts = center.split(block)
    image = center.times(*parts, X)
    if weights is not None:
        image *= weights[:, None]
    return center.adjoint_times(*parts, image)


def _gradient(
    center: _Centering,
    X: Array,
    targets: tuple[Array, Array, Array],
    block: Block,
    weights: Array | None,
    B: Array,
) -> tuple[Array, Array]:
    parts, (origin, offset, units) = center.split(block), targets
    residual = (B.reshape(len(B), -1) - origin - offset) * units
    residual = residual - center.times(*parts, X)
    weighted = residual if weights is None else residual * weights[:, None]
    squares = np.einsum("ij,ij->j", residual.conj(), weighted).real
    return center.adjoint_times(*parts, weighted), squares


def _lengths(
    center: _Centering, X: Array, block: Block, weights: Array | None
) -> Array:
    image = center.times(*center.split(block), X)
    return column_norms(image if weights is None else image * weights[:, None] ** 0.5)


class Problem:
    """The centred, weighted ridge problem, in double precision.

    Its targets are multiplied by ``units``, which brings their norms near one.
    Nothing is kept for each row, and ``n_passes`` counts the passes made.
    """

    def __init__(self, data: Data, summary: Summary, alpha: float, n_passes: int):
        n, self._data = summary.n_features, data
        self._A = data.A.astype(double_dtype(data.A.dtype))
        spread = summary.norms / math.sqrt(summary.weight)
        large = np.abs(summary.mean[:n]) > LARGE_OFFSET * spread
        self._center = _Centering(summary.origin[:n], summary.offset[:n], large)
        self.units = np.array([unit_scale(size) for size in summary.target_norms])
        self._targets = (summary.origin[n:], summary.offset[n:], self.units)
        self.alpha, self.n_passes = alpha, n_passes
        self._block_rows = None
        if data.A.density < 1:
            entries = max(2**20, 32 * n) / max(data.A.density * n, 4 * len(self.units))
            self._block_rows = math.ceil(entries)

    def _sum(self, func: Any, *aligned: Any) -> Any:
        self.n_passes += 1
        return self._A.sum_blocks(
            func, self._data.weights, *aligned, block_rows=self._block_rows
        )

    def normal(self, X: Array) -> Array:
        """Return ``(A.H @ A + alpha I) @ X``."""
        X = np.ascontiguousarray(X)
        return self._sum(functools.partial(_normal, self._center, X)) + self.alpha * X

    def gradient(self, X: Array) -> tuple[Array, Array]:
        """Return ``A.H @ (B - A @ X) - alpha X``, and the norms of the residuals."""
        X = np.ascontiguousarray(X)
        func = functools.partial(_gradient, self._center, X, self._targets)
        product, squares = self._sum(func, self._data.B)
        return product - self.alpha * X, self._with_penalty(np.sqrt(squares), X)

    def lengths(self, X: Array, penalized: Array) -> Array:
        """Return the norms of ``A @ X``, with the penalty in the marked columns."""
        self.n_passes += 1
        func = functools.partial(_lengths, self._center, X)
        norms = self._A.reduce_blocks(func, np.hypot, self._data.weights)
        return self._with_penalty(norms, X * penalized)

    def _with_penalty(self, norms: Array, X: Array) -> Array:
        return np.hypot(norms, math.sqrt(self.alpha) * column_norms(X))
