"""Factorizations built from a matrix's own columns and rows."""

from .cur_decomposition import CURResult, cur
from .interpolative import IDResult, TwoSidedIDResult, column_id, row_id, two_sided_id
from .qr import PivotedQRResult, pivoted_qr

__all__ = [
    "CURResult",
    "IDResult",
    "PivotedQRResult",
    "TwoSidedIDResult",
    "column_id",
    "cur",
    "pivoted_qr",
    "row_id",
    "two_sided_id",
]
