"""The factorization of a HODLR matrix by the Woodbury identity, level by level."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..dtypes import Array, double_dtype
from .hierarchical import Level
from .stacks import adjoint_times, map_nodes, regroup, swap_siblings


class Woodbury:
    """Fast, but only as stable as the diagonal blocks of all levels are invertible."""

    def __init__(self, level: Level, ranks: Sequence[int], n_jobs: int | None) -> None:
        self.sign: complex = 1.0
        self.log_magnitude = 0.0
        self._n_jobs = n_jobs
        U, V, D = (a.astype(double_dtype(a.dtype), copy=False) for a in level)
        self._inverse = self._invert(D)
        self._steps: list[tuple[Array, Array, Array]] = []
        # The bases of the coarser levels are right-hand sides for the finer ones.
        Y = self._inverse @ U
        spans = list(itertools.pairwise(np.cumsum([0, *ranks])))
        for depth, (start, stop) in reversed(list(enumerate(spans, 1))):
            Y, V, rank = regroup(Y, 2**depth), regroup(V, 2**depth), stop - start
            left, right = Y[:, :, start:stop], V[:, :, start:stop]
            cross = adjoint_times(right, left)
            core = np.tile(np.eye(2 * rank, dtype=Y.dtype), (len(Y) // 2, 1, 1))
            core[:, :rank, rank:], core[:, rank:, :rank] = cross[::2], cross[1::2]
            self._steps.append((left, right, self._invert(core)))
            _correct(Y[:, :, :start], *self._steps[-1])

    def _invert(self, stack: Array) -> Array:
        def invert(chunk: Array) -> tuple[Array, ...]:
            return np.linalg.inv(chunk), *np.linalg.slogdet(chunk)

        inverse, signs, logs = map_nodes(invert, stack, n_jobs=self._n_jobs)
        self.sign *= signs.prod()
        self.log_magnitude += float(logs.sum())
        return inverse

    def solve(self, B: Array) -> Array:
        """Solve for a stack of the leaves' right-hand sides."""
        X = self._inverse @ B
        for step in self._steps:
            X = regroup(X, len(step[0]))
            _correct(X, *step)
        return regroup(X, len(B))


def _correct(X: Array, left: Array, right: Array, inverse: Array) -> None:
    """Turn solutions with two siblings' blocks into their parent's, in place."""
    weights = inverse @ regroup(adjoint_times(right, X), len(inverse))
    X -= left @ swap_siblings(regroup(weights, len(X)))
