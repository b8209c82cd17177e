"""Column selection and pivoted QR."""

import numpy as np
from scipy import linalg, sparse

from sklearn_rla import RandomizedID
from sklearn_rla.linalg import pivoted_qr

from .. import datasets
from ..harness import Contest, Work, case

RANK = 100


def _id_error(A, indices, coefficients):
    """Return the relative Frobenius error of ``A[:, indices] @ coefficients``."""
    C = A[:, indices]
    gram, cross = C.T @ C, C.T @ A
    if sparse.issparse(A):
        gram, cross = gram.toarray(), cross.toarray()
    total = np.sum(A.data**2) if sparse.issparse(A) else np.vdot(A, A)
    change = np.vdot(coefficients, gram @ coefficients - 2 * cross)
    return {"Frobenius error": np.sqrt(1 + change / total)}


def _with_identity(order, rest):
    coefficients = np.empty((RANK, len(order)))
    coefficients[:, order] = np.hstack([np.eye(RANK), rest])
    return order[:RANK], coefficients


def _ours(A, **options):
    model = RandomizedID(RANK, random_state=0, **options).fit(A)
    return model.indices_, model.components_


def _scipy(A):
    from scipy.linalg.interpolative import interp_decomp

    return _with_identity(*interp_decomp(A, RANK, rng=np.random.default_rng(0)))


def _librla(A, method="lstsq"):
    from librla import id_sketch

    found = id_sketch(A, RANK, method=method, rng=np.random.default_rng(0))
    return _with_identity(*found[1:])


def _dense_contest(A):
    return Contest(
        ours={"RandomizedID": lambda: _ours(A)},
        peers={
            "scipy interp_decomp": lambda: _scipy(A),
            "librla id_sketch": lambda: _librla(A),
        },
        accuracy=lambda found: _id_error(A, *found),
        targets={"scipy interp_decomp": (12, 25), "librla id_sketch": (3, 6)},
        input_bytes=A.nbytes,
        work=lambda: Work(2 * A.size * RANK, n_bytes=2 * A.nbytes),
    )


@case("id-dense", "100 columns of 8,000 x 4,000 with spectrum 1/j")
def id_dense():
    return _dense_contest(datasets.with_spectrum(8000, 1 / np.arange(1, 4001)))


@case("id-fashion", "100 columns of Fashion-MNIST, 60,000 x 784")
def id_fashion():
    return _dense_contest(datasets.fashion_mnist())


@case("id-wordnet", "100 columns of WordNet, sparse 117,659 x 34,407; SciPy refuses it")
def id_wordnet():
    from scipy.sparse.linalg import aslinearoperator

    A = datasets.wordnet()
    return Contest(
        ours={"RandomizedID": lambda: _ours(A)},
        peers={"librla id_sketch, fast": lambda: _librla(aslinearoperator(A), "fast")},
        accuracy=lambda found: _id_error(A, *found),
        input_bytes=A.data.nbytes + A.indices.nbytes + A.indptr.nbytes,
    )


@case("id-stream", "100 columns of Fashion-MNIST in one pass, 1,000 rows at a time")
def id_stream():
    A = datasets.fashion_mnist()

    def stream():
        model = RandomizedID(RANK, random_state=0)
        for batch in np.array_split(A, 60):
            model.partial_fit(batch)
        return model.indices_, model.components_

    return Contest(
        ours={"RandomizedID.partial_fit": stream, "RandomizedID.fit": lambda: _ours(A)},
        peers={},
        accuracy=lambda found: _id_error(A, *found),
        input_bytes=A.nbytes,
    )


@case("qr-pivoted", "Full pivoted QR of 4,000 x 4,000 with spectrum 1/j")
def qr_pivoted():
    values = 1 / np.arange(1, 4000)
    A = datasets.with_spectrum(4000, values)
    A = np.column_stack([A, np.full(4000, 4000**-1.5)])  # orthogonal to the others
    best = np.sqrt(np.cumsum(1 / np.arange(4000, 0, -1) ** 2))[::-1]
    probe = np.random.default_rng(0).standard_normal((4000, 8))

    def ours():
        result = pivoted_qr(A, random_state=0)
        return result.Q, result.R, result.indices

    def accuracy(factors):
        Q, R, order = factors
        tails = np.sqrt(np.cumsum(np.einsum("ij,ij->i", R, R)[::-1]))[::-1]
        exact = A[:, order] @ probe
        return {
            "residual": linalg.norm(Q @ (R @ probe) - exact) / linalg.norm(exact),
            "truncation / SVD's, mean": np.mean(tails / best),
            "truncation / SVD's, worst": np.max(tails / best),
        }

    return Contest(
        ours={"pivoted_qr": ours},
        peers={"scipy qr": lambda: linalg.qr(A, pivoting=True)},
        accuracy=accuracy,
        targets={"scipy qr": (1.5, 2.5)},
        input_bytes=A.nbytes,
    )
