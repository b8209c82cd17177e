"""Matrices that are not of low rank but are cheap to apply."""

from .hbs_matrix import HBSMatrix
from .hodlr_matrix import HODLRMatrix
from .nullification import hbs
from .peeling import hodlr

__all__ = ["HBSMatrix", "HODLRMatrix", "hbs", "hodlr"]
