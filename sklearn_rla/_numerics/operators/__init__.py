"""How a matrix is reached: in memory, on disk, through Dask, or by products alone."""

from .base import Operator
from .block import Block
from .convert import as_operator, is_dask, is_on_disk, trusted
from .moments import Moments, block_moments, column_moments
from .wrappers import centered, scaled, weighted

__all__ = [
    "Block",
    "Moments",
    "Operator",
    "as_operator",
    "block_moments",
    "centered",
    "column_moments",
    "is_dask",
    "is_on_disk",
    "scaled",
    "trusted",
    "weighted",
]
