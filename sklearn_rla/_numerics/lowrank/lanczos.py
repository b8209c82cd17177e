"""The block Lanczos process for ``A.H @ A``."""

import numpy as np

from ..checks import check_memory
from ..dense import adjoint, gaussian, norm, orthonormalize
from ..dtypes import Array, double_dtype, epsilon
from ..operators import Operator, trusted
from ..threads import even_slices, map_threads


class BlockLanczos:
    """Block Lanczos for ``G = A.H @ A``, reorthogonalized, with thick restarts.

    The invariant is ``G @ Q = Q @ projected + block @ [0, coupling]``, where ``Q``
    is the first ``size`` columns of the basis and ``[Q, block]`` is orthonormal.
    """

    def __init__(
        self, A: Operator, start: Array, capacity: int, rng: np.random.Generator
    ) -> None:
        self._A, self._capacity, self._rng = A, capacity, rng
        self._basis = np.empty((len(start), 0), A.dtype, order="F")
        self._block = orthonormalize(start.astype(A.dtype, copy=False))[0]
        self._coupling = np.empty((start.shape[1], 0))
        self._projected = np.empty((0, 0), double_dtype(A.dtype))
        self.size = 0

    def _combine(self, coordinates: Array) -> Array:
        return trusted(self._basis[:, : self.size], self._A.n_jobs) @ coordinates

    def _remove(self, vectors: Array, first: int = 0) -> Array:
        """Subtract, in place, what lies along the basis from column ``first`` on."""
        basis = self._basis[:, first : self.size]
        spans = even_slices(len(basis), 2**13, self._A.n_jobs)
        if basis.size < 2**17:
            spans = [slice(None)]

        def measure(rows: slice) -> Array:
            return adjoint(adjoint(vectors[rows]) @ basis[rows])

        def subtract(rows: slice) -> None:
            vectors[rows] -= basis[rows] @ part

        part = np.sum(map_threads(measure, spans, self._A.n_jobs), axis=0)
        map_threads(subtract, spans, self._A.n_jobs)
        return part

    def _append(self, block: Array) -> None:
        old, self.size = self.size, self.size + block.shape[1]
        if self.size > self._basis.shape[1]:
            shape = (
                len(block),
                min(max(2 * old, self.size, self._capacity), len(block)),
            )
            check_memory(
                float(len(block)) * (old + self.size) * block.itemsize,
                f"A Krylov basis of {self.size} vectors",
                "Lower the number of components.",
            )
            basis, self._basis = self._basis, np.empty(shape, block.dtype, order="F")
            self._basis[:, :old] = basis[:, :old]
        self._basis[:, old : self.size] = block

    def step(self, next_width: int) -> None:
        """Multiply the waiting block, and prepare the next from what is new."""
        old = self.size
        product = self._A.gram(self._block).astype(self._A.dtype, copy=False)
        self._append(self._block)
        # The recurrence removes all but rounding, so one full sweep is enough.
        overlap = np.zeros((self.size, self.size - old), self._projected.dtype)
        for first in (old - self._coupling.shape[1], 0):
            part = self._remove(product, first)
            overlap[first:] += part
        corner = (overlap[old:] + adjoint(overlap[old:])) / 2
        self._projected = np.block(
            [[self._projected, overlap[:old]], [adjoint(overlap[:old]), corner]]
        )
        width = min(next_width, len(product) - self.size)
        self._block, self._coupling = self._next_block(product, norm(part), width)

    def _next_block(self, new: Array, swept: float, width: int) -> tuple[Array, Array]:
        block, coupling = orthonormalize(new)
        rotation, sizes, _ = np.linalg.svd(coupling)
        if width == len(sizes) and 100 * sizes[-1] > max(sizes[0], swept):
            return block, coupling
        # Normalizing has magnified rounding. Where nothing else is left, the space
        # is invariant, and random vectors carry on the search outside it.
        n_real = np.count_nonzero(sizes > 10 * epsilon(new.dtype) * (sizes[0] + swept))
        block = block @ rotation[:, : min(n_real, width)]
        fresh = gaussian(self._rng, (len(new), width - block.shape[1]), new.dtype)
        block = np.hstack([block, fresh])
        for _ in range(2 if width else 0):
            self._remove(block)
            block = orthonormalize(block)[0]
        return block, adjoint(block) @ new

    def ritz(self) -> tuple[Array, Array, Array]:
        """Return Ritz values of ``A``, and coordinates of their vectors and residuals.

        Values below the rounding level are raised to it: that is the shift which
        keeps the Nystrom formula stable.
        """
        squares, coordinates = np.linalg.eigh(self._projected)
        floor = max(epsilon(self._A.dtype) * squares[-1], 1e-300)
        values = np.sqrt(np.maximum(squares[::-1], floor))
        coordinates = coordinates[:, ::-1]
        last = coordinates[self.size - self._coupling.shape[1] :]
        return values, coordinates, self._coupling @ last / values

    def restart(self, values: Array, coordinates: Array, residuals: Array) -> None:
        """Shrink the basis to these Ritz vectors."""
        kept = self._combine(coordinates)
        self.size = len(values)
        self._basis[:, : self.size] = kept
        self._projected = np.diag(values**2).astype(self._projected.dtype)
        self._coupling = residuals * values

    def nystrom(
        self, values: Array, coordinates: Array, residuals: Array, count: int
    ) -> tuple[Array, Array]:
        """Return the SVD of ``A`` projected on the left Ritz vectors.

        That is the Nystrom approximation of ``G``: half a step ahead of the Ritz
        vectors, from products that are already stored.
        """
        factor = np.vstack([np.diag(values), residuals])
        rotation, improved, _ = np.linalg.svd(factor, full_matrices=False)
        inside, outside = np.split(rotation[:, :count], [len(values)])
        vectors = self._combine(coordinates @ inside)
        vectors += self._block @ outside.astype(vectors.dtype)
        if vectors.dtype != self._projected.dtype:
            # One Newton-Schulz step makes them orthonormal to double precision.
            wide = trusted(vectors, self._A.n_jobs).astype(self._projected.dtype)
            vectors = wide @ (1.5 * np.eye(count) - 0.5 * wide.scatter())
        return improved[:count], vectors
