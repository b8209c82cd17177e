"""Blocked Householder QR that takes each block of pivots from a sketch."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..dense import adjoint, column_norms, gaussian, norm
from ..dtypes import Array
from ..threads import count_threads, map_threads, single_threaded_blas
from .pivoting import completed, qr_pivots

_BLOCK = 128
_OVERSAMPLES = 16
_STRIP = 512  # columns updated at a time


@dataclass(frozen=True)
class Panel:
    """The unitary ``(I - V T V^H) diag(rotation, I)`` on the rows from ``start``."""

    start: int
    V: Array
    T: Array
    rotation: Array


def factor(
    work: Array,
    rank: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    tolerance: float | None = None,
) -> tuple[list[Panel], Array]:
    """Triangularize the first ``rank`` pivot columns of ``work``, in place.

    ``work`` is in Fortran order. It stops after an earlier block if the rest has a
    Frobenius norm within ``tolerance``. Returns the panels and the permutation.
    """
    n_rows, n_cols = work.shape
    order = np.arange(n_cols)
    size = min(_BLOCK, rank) + _OVERSAMPLES
    probes = np.asfortranarray(gaussian(rng, (n_rows, size), work.dtype))
    sketch = adjoint(probes) @ work
    panels = []
    with single_threaded_blas():
        for start in range(0, rank, _BLOCK):
            stop = min(start + _BLOCK, rank)
            rest = work[start:, start:]
            if stop < n_cols:
                guide = rest if len(rest) <= size else sketch[:, start:]
                chosen = qr_pivots(guide, stop - start)
                chosen = completed(chosen, stop - start, np.zeros(n_cols - start))
                _bring_forward(start, start + chosen, work, sketch, order)
            panels.append(panel := _factor_panel(work, order, start, stop))
            strips = [probes[start:], *_strips(work[start:, stop:], n_jobs)]
            map_threads(functools.partial(_apply_adjoint, panel), strips, n_jobs)
            # Rotating the probes with the matrix keeps the sketch current without
            # inverting the panel, which may be singular.
            sketch[:, stop:] -= adjoint(probes[start:stop]) @ work[start:stop, stop:]
            if (
                tolerance is not None
                and norm(sketch[:, stop:]) <= 2 * size**0.5 * tolerance  # a cheap hint
                and norm(column_norms(work[stop:, stop:])) <= tolerance
            ):
                break
    return panels, order


def _bring_forward(start: int, chosen: Array, *arrays: Array) -> None:
    """Swap the chosen columns into the positions from ``start``."""
    front = np.arange(start, start + len(chosen))
    source = np.concatenate([chosen, np.setdiff1d(front, chosen)])
    target = np.concatenate([front, np.setdiff1d(chosen, front)])
    for array in arrays:
        array[..., target] = array[..., source]


def _factor_panel(work: Array, order: Array, start: int, stop: int) -> Panel:
    """Factor without pivoting, then pivot exactly within the small triangle."""
    width = stop - start
    (geqrt,) = linalg.get_lapack_funcs(["geqrt"], [work])
    V, T, _ = geqrt(width, work[start:, start:stop])
    rotation, triangle, inner = linalg.qr(
        np.triu(V[:width]), pivoting=True, check_finite=False
    )
    V[:width] = np.tril(V[:width], -1) + np.eye(width)
    order[start:stop] = order[start + inner]
    work[:start, start:stop] = work[:start, start + inner]
    work[start:stop, start:stop] = triangle
    work[stop:, start:stop] = 0
    return Panel(start, V, np.triu(T), rotation)


def _strips(matrix: Array, n_jobs: int | None) -> list[Array]:
    count = max(-(-matrix.shape[1] // _STRIP), 1)
    if matrix.size > 2**16:
        count += -count % count_threads(n_jobs)
    return np.array_split(matrix, count, axis=1)


def _reflect(V: Array, T: Array, strip: Array) -> None:
    weights = T @ (adjoint(V) @ strip)
    strip -= (weights.T @ V.T).T  # so that both sides are in Fortran order


def _apply_adjoint(panel: Panel, strip: Array) -> None:
    _reflect(panel.V, adjoint(panel.T), strip)
    top = strip[: len(panel.T)]
    top[:] = adjoint(panel.rotation) @ top


def form_q(panels: list[Panel], n_jobs: int | None) -> Array:
    """Return the columns of Q that the panels determine."""
    last = panels[-1]
    Q = np.zeros((len(panels[0].V), last.start + len(last.T)), last.V.dtype, order="F")
    with single_threaded_blas():
        for panel in reversed(panels):
            start, stop = panel.start, panel.start + len(panel.T)
            Q[start:stop, start:stop] = panel.rotation
            reflect = functools.partial(_reflect, panel.V, panel.T)
            map_threads(reflect, _strips(Q[start:, start:], n_jobs), n_jobs)
    return Q
