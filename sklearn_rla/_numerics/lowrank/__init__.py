"""Leading singular values and vectors, by block Krylov and subspace iteration."""

from .svd import RangeResult, SVDResult, randomized_svd, range_finder

__all__ = ["RangeResult", "SVDResult", "randomized_svd", "range_finder"]
