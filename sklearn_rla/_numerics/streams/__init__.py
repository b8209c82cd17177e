"""Low-rank approximation in one pass: of a matrix, a stream of rows, or of updates."""

from .one_pass import generalized_nystrom, nystrom
from .psd import PSDSketch
from .reconstruction import NystromResult
from .turnstile import TurnstileSketch

__all__ = [
    "NystromResult",
    "PSDSketch",
    "TurnstileSketch",
    "generalized_nystrom",
    "nystrom",
]
