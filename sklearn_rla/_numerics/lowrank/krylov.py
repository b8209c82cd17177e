"""Randomized block Krylov iteration on ``A.H @ A`` (Musco and Musco, 2015)."""

import numpy as np

from ..checks import check_memory
from ..dense import adjoint, column_norms, gaussian, norm, orthonormalize
from ..dtypes import Array, double_dtype, epsilon
from ..operators import Operator, trusted
from ..progress import Progress
from .goal import Goal, Spectrum, estimate_errors, squaring_errors

#: A check of a basis of d vectors takes as long as this times d**3 flops of a step.
_CHECK_COST = 50.0


class _Lanczos:
    """Block Lanczos for ``G = A.H @ A``, reorthogonalized, with thick restarts.

    The invariant is ``G @ Q = Q @ projected + block @ [0, coupling]``, where ``Q``
    is the first ``size`` columns of the basis and ``[Q, block]`` is orthonormal.
    """

    def __init__(self, A: Operator, start: Array, rng: np.random.Generator) -> None:
        self._A, self._rng = A, rng
        self._basis = np.empty((len(start), 0), A.dtype, order="F")
        self._block = orthonormalize(start.astype(A.dtype, copy=False))[0]
        self._coupling = np.empty((start.shape[1], 0))
        self._projected = np.empty((0, 0), double_dtype(A.dtype))
        self.size = 0

    def _columns(self, first: int = 0) -> Operator:
        return trusted(self._basis[:, first : self.size], self._A.n_jobs)

    def _append(self, block: Array) -> None:
        old, self.size = self.size, self.size + block.shape[1]
        if self.size > self._basis.shape[1]:
            shape = (
                len(block),
                min(max(2 * self.size, 12 * block.shape[1]), len(block)),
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
            part = self._columns(first).rmatmat(product)
            product -= self._columns(first) @ part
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
            block -= self._columns() @ self._columns().rmatmat(block)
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
        kept = self._columns() @ coordinates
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
        vectors = self._columns() @ (coordinates @ inside)
        vectors += self._block @ outside.astype(vectors.dtype)
        return improved[:count], vectors.astype(self._projected.dtype, copy=False)


def krylov_spectrum(
    A: Operator,
    goal: Goal,
    start: Array,
    max_passes: int,
    rounding: float,
    rng: np.random.Generator,
    progress: Progress,
) -> Spectrum:
    """Iterate from the block ``start`` until the goal is met or rounding prevents it.

    ``rounding`` is the error of a product with ``A``. The errors returned leave it out.
    """
    n_cols, block = start.shape
    lanczos = _Lanczos(A, start, rng)
    width, rank, unchecked = block, goal.choose(np.empty(0)), 0.0
    step_cost = 4.0 * n_cols * A.shape[0] * min(25 * A.density, 1)
    for n_passes in range(1, max_passes + 1):
        lanczos.step(width)
        size = lanczos.size
        is_last = n_passes == max_passes or size == n_cols
        # A check costs an eigendecomposition, which must not outweigh the steps.
        unchecked += width * (step_cost + 8.0 * n_cols * size)
        is_due = n_passes > 1 and size > rank and unchecked > _CHECK_COST * size**3
        if not (
            is_due or is_last or size > _capacity(rank + goal.n_oversamples, width)
        ):
            progress.update()
            continue
        unchecked = 0.0
        values, coordinates, residuals = lanczos.ritz()
        rank = goal.choose(values)
        count = min(rank + goal.n_oversamples + 2 * width, size)
        head = values[:count], coordinates[:, :count], residuals[:, :count]
        improved = _improved_values(head[0], head[2])
        rank = goal.choose(improved)
        # A block of b vectors separates a value from those b places further down,
        # but a cluster wider than the block shows only as b close Ritz values.
        beyond = values[np.minimum(np.arange(size) + block // 2, size - 1)]
        errors = estimate_errors(improved, values, column_norms(residuals), beyond, 1.5)
        errors, wanted = errors[:rank], improved[:rank]
        progress.update(error=float(np.max(errors / wanted)))
        blur = squaring_errors(wanted, rounding * values[0])
        is_met = (errors <= np.maximum(goal.tol * wanted - blur, blur)).all()
        if is_last or (rank < size and is_met):
            break
        if rank > size:
            width = max(width, size // 6)
        elif size > _capacity(rank + goal.n_oversamples, width):
            lanczos.restart(*head)
    count = min(rank + goal.n_oversamples, count)
    return Spectrum(*lanczos.nystrom(*head, count), errors, n_passes)


def _capacity(count: int, width: int) -> int:
    """Return the size of basis at which to restart."""
    return max(4 * count, count + 10 * width)


def _improved_values(values: Array, residuals: Array) -> Array:
    squares = np.linalg.eigvalsh(np.diag(values**2) + adjoint(residuals) @ residuals)
    return np.sqrt(np.maximum(squares[::-1], values**2))


def may_hide_copies(spectrum: Spectrum, block: int, tol: float) -> bool:
    """Tell whether a cluster may hold more values than a block of this size can find.

    A block of b vectors sees at most b copies of a repeated value, and is slow to
    see more of a nearly repeated one. The rest converge without them, unwarned.
    """
    values = spectrum.values[: spectrum.rank]
    if block >= len(values):
        return False
    ends = values[block - 1 :]
    spread, drop = values[: len(ends)] - ends, ends - values[-1]
    is_tight = spread < min(0.3, block / len(values)) * drop
    return bool((is_tight & (drop > tol * values[-1])).any())
