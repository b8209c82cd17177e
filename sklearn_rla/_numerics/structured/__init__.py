"""Matrices that are not of low rank but are cheap to apply."""

from .cholesky import ApproximateCholesky, approximate_cholesky
from .hbs_matrix import HBSMatrix
from .hilbert_schmidt import operator_svd
from .hodlr_matrix import HODLRMatrix
from .nullification import hbs
from .peeling import hodlr
from .singular_functions import OperatorSVDResult

__all__ = [
    "ApproximateCholesky",
    "HBSMatrix",
    "HODLRMatrix",
    "OperatorSVDResult",
    "approximate_cholesky",
    "hbs",
    "hodlr",
    "operator_svd",
]
