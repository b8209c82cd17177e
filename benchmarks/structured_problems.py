"""Matrices with fast products and known entries, for benchmarks and tests."""

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator


def _operator(size, forward, backward):
    return LinearOperator(
        (size, size),
        matvec=lambda x: forward(x.reshape(-1, 1)),
        rmatvec=lambda x: backward(x.reshape(-1, 1)),
        matmat=forward,
        rmatmat=backward,
        dtype=np.float64,
    )


def exponential_kernel(size):
    """Return exp(-|x - y|) on equispaced points of [0, 10], by two running sums."""
    growth = np.exp(np.linspace(0, 10, size))[:, None]

    def multiply(B):
        below = np.cumsum(growth * B, axis=0) / growth
        above = np.cumsum((B / growth)[::-1], axis=0)[::-1] * growth
        return below + above - B

    return _operator(size, multiply, multiply)


def ellipse_single_layer(size, ratio=0.5):
    """Return I + S on an ellipse with semi-axes 1 and ``ratio``, by FFTs.

    S is the single-layer operator of Laplace's equation, with kernel
    -log|x - y| / (2 pi), in the Nystrom discretization whose diagonal carries the
    local correction to the trapezoidal rule. The kernel is a function of s - t plus
    one of s + t; the arc length makes the matrix non-symmetric.
    """
    step = 2 * np.pi / size
    t = step * np.arange(size)
    weights = (np.hypot(np.sin(t), ratio * np.cos(t)) / size)[:, None]
    chords = np.append(step / (2 * np.pi), 2 * np.sin(t[1:] / 2))
    of_difference = -fft.rfft(np.log(chords))[:, None]
    of_sum = -fft.rfft(np.log(np.hypot(np.sin(t / 2), ratio * np.cos(t / 2))))[:, None]

    def convolve(B):
        modes = fft.rfft(B, axis=0, workers=-1)
        modes = of_difference * modes + of_sum * modes.conj()
        return fft.irfft(modes, size, axis=0, workers=-1)

    return _operator(
        size, lambda B: B + convolve(weights * B), lambda B: B + weights * convolve(B)
    )


def poisson_schur_complement(size, width=25):
    """Return the five-point Laplacian's Schur complement on a separator.

    The grid has ``size`` rows, and ``width`` columns on either side of the
    separator. The sine transform along it leaves a continued fraction in each mode,
    so the matrix is Toeplitz minus Hankel.
    """
    diagonal = 4 - 2 * np.cos(np.pi * np.arange(size + 2) / (size + 1))
    side = np.zeros(size + 2)
    for _ in range(width):
        side = 1 / (diagonal - side)
    entries = fft.irfft(diagonal - 2 * side)
    length = fft.next_fast_len(2 * size, real=True)
    offsets = np.arange(length)
    of_difference = fft.rfft(entries[np.minimum(offsets, length - offsets)])[:, None]
    of_sum = fft.rfft(entries[2:], length)[:, None]

    def multiply(B):
        modes = fft.rfft(B, length, axis=0, workers=-1)
        modes = of_difference * modes - of_sum * modes.conj()
        return fft.irfft(modes, length, axis=0, workers=-1)[:size]

    return _operator(size, multiply, multiply)


def grid_laplacian(side, n_orders=6, seed=0):
    """Return a cubic grid's Laplacian, with log-uniform weights over some orders."""
    index = np.arange(side**3).reshape(side, side, side)
    lines = [np.moveaxis(index, axis, 0) for axis in range(3)]
    heads = np.concatenate([line[:-1].ravel() for line in lines])
    tails = np.concatenate([line[1:].ravel() for line in lines])
    weights = 10 ** np.random.default_rng(seed).uniform(0, n_orders, len(heads))
    half = sparse.csr_array((weights, (heads, tails)), shape=(side**3, side**3))
    return laplacian(half + half.T)


def laplacian(adjacency):
    """Return the Laplacian of a graph as a CSR array with 32-bit indices."""
    L = sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)
    L.indices, L.indptr = L.indices.astype(np.int32), L.indptr.astype(np.int32)
    return L
