"""Matrix-free estimates with error bars, and sampled matrices."""

from .bilinear import quadratic_form
from .decompositions import KrylovResult, arnoldi, lanczos
from .eigenvalues import EigenvalueResult, extreme_eigenvalue, spectral_norm
from .intervals import EstimateResult
from .log_determinant import logdet
from .matmul import SampledMatrixResult, sampled_matmul
from .schatten import schatten_norm
from .sparsification import sparsify
from .spectral_sums import trace_function
from .traces import diagonal, trace

__all__ = [
    "EigenvalueResult",
    "EstimateResult",
    "KrylovResult",
    "SampledMatrixResult",
    "arnoldi",
    "diagonal",
    "extreme_eigenvalue",
    "lanczos",
    "logdet",
    "quadratic_form",
    "sampled_matmul",
    "schatten_norm",
    "sparsify",
    "spectral_norm",
    "trace",
    "trace_function",
]
