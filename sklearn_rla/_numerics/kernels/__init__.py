"""Kernel matrices that are never formed: landmarks, and the models built on them."""

from .functions import (
    CholeskyResult,
    LeverageResult,
    ridge_leverage_scores,
    rpcholesky,
)

__all__ = ["CholeskyResult", "LeverageResult", "ridge_leverage_scores", "rpcholesky"]
