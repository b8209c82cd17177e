"""Matrices with known answers, and the forms in which users pass them."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
FORMS = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": aslinearoperator}


def normal(*shape, seed=0, dtype=np.float64):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def orthonormal(n_rows, n_cols, seed=0, dtype=np.float64):
    wide = np.promote_types(dtype, np.float64)
    return np.linalg.qr(normal(n_rows, n_cols, seed=seed, dtype=wide))[0].astype(dtype)


def with_spectrum(n_rows, n_cols, values, seed=0, dtype=np.float64):
    """A matrix with these singular values and random singular vectors."""
    wide = np.promote_types(dtype, np.float64)
    left = orthonormal(n_rows, len(values), [seed, 0], wide)
    right = orthonormal(n_cols, len(values), [seed, 1], wide)
    return ((left * values) @ right.conj().T).astype(dtype)


def with_eigenvalues(values, seed=0, dtype=np.float64):
    """A Hermitian matrix with these eigenvalues and random eigenvectors."""
    wide = np.promote_types(dtype, np.float64)
    basis = orthonormal(len(values), len(values), seed, wide)
    matrix = (basis * values) @ basis.conj().T
    return ((matrix + matrix.conj().T) / 2).astype(dtype)


class CountingOperator(LinearOperator):
    """Counts the vectors that it multiplies, and the calls that they come in."""

    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix = aslinearoperator(matrix)
        self.n_vectors = self.n_calls = 0

    def _count(self, product):
        self.n_vectors += product.shape[1]
        self.n_calls += 1
        return product

    def _matmat(self, B):
        return self._count(self.matrix.matmat(B))

    def _rmatmat(self, B):
        return self._count(self.matrix.rmatmat(B))


class CountingArray:
    """Behaves as an h5py dataset does, and counts the passes made over it."""

    chunks = None

    def __init__(self, array):
        self._array, self._reads = array, []
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, rows):
        self._reads.append(len(block := self._array[rows].copy()))
        return block

    @property
    def passes(self):
        return sum(self._reads) / self.shape[0]
