"""Least squares and ridge regression by sketching."""

from .function import lstsq
from .result import LstsqResult

__all__ = ["LstsqResult", "lstsq"]
