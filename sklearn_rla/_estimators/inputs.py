"""Checks of X, y and sample_weight that never load or convert a large array whole."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._numerics.operators import Operator, as_operator, is_dask, is_on_disk
from .._numerics.operators.block import check_finite
from .base import Estimator


def as_input(X: Any, n_jobs: int | None, *, width: int | None = None) -> Operator:
    """Return real 2-D data as an operator; its first pass reports NaN and infinity."""
    is_plain = type(X) is np.ndarray and X.dtype.kind in "biuf"
    is_lazy = is_dask(X) or is_on_disk(X)
    if np.ma.isMaskedArray(X) and np.ma.is_masked(X):
        raise ValueError("Input X has masked entries. Remove or impute them.")
    if not is_lazy and not (is_plain and X.ndim == 2 and X.size):
        X = check_array(X, accept_sparse=True, ensure_all_finite=False, input_name="X")
        if X.dtype == object:  # a list that holds None, for one
            X = X.astype(np.float64)
    A = as_operator(X, n_jobs=n_jobs, name="X")
    if A.dtype.kind == "c":
        raise ValueError("Complex data not supported; use sklearn_rla.linalg for it.")
    if width is not None and A.n_cols != width:
        raise ValueError(f"X has {A.n_cols} columns, but {width} are expected.")
    return A


def check_input(estimator: Estimator, X: Any, *, reset: bool) -> Operator:
    """Return ``X`` as an operator, and record or check its width and column names."""
    if not reset:
        check_is_fitted(estimator)
    header = X
    if is_dask(X) and hasattr(X, "columns"):
        import pandas as pd

        header = pd.DataFrame(columns=X.columns)
    if hasattr(header, "columns"):  # wrong names explain more than a wrong dtype
        validate_data(estimator, header, reset=reset, skip_check_array=True)
    A = as_input(X, getattr(estimator, "n_jobs", None))
    if not hasattr(header, "columns"):
        width = A.n_cols
        if (
            reset
            or width != estimator.n_features_in_
            or "feature_names_in_" in vars(estimator)
        ):
            header = np.empty((0, width))
            validate_data(estimator, header, reset=reset, skip_check_array=True)
    return A


def _check_aligned(values: Any, A: Operator, name: str) -> Any:
    """Return finite numbers with one row for each of ``A``; lazy input stays lazy."""
    if is_dask(values):
        from .._numerics.operators.distributed import as_dask_array, with_known_rows

        values = with_known_rows(as_dask_array(values, name))
        as_operator(
            values[:, None] if values.ndim == 1 else values, name=name
        ).validate()
        if A.in_memory:
            values = values.compute()
    else:
        if sparse.issparse(values):
            raise TypeError(f"{name} must be dense; convert it with .toarray().")
        values = check_array(
            values,
            ensure_2d=False,
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
            input_name=name,
        )
        check_finite(values, name)
    if values.shape[0] != A.shape[0]:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {A.shape[0]} rows, but {name} has {values.shape[0]}."
        )
    return values


def check_targets(estimator: Estimator, y: Any, A: Operator) -> Any:
    """Return 1-D or 2-D targets, to be given to passes as an aligned array."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, "
            "but the target y is None."
        )
    return _check_aligned(y, A, "y")


def check_weights(sample_weight: Any, A: Operator, *, allow_zero: bool = False) -> Any:
    """Return None or float64 weights, to be given to passes as an aligned array.

    ``allow_zero`` admits weights that are all zero, as a later batch may have.
    """
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.broadcast_to(float(sample_weight), A.shape[:1])
    weights = _check_aligned(sample_weight, A, "sample_weight").astype(np.float64)
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must be 1-D, got shape {weights.shape}.")
    if (weights < 0).any():
        raise ValueError("Negative values are not allowed in sample_weight.")
    if not allow_zero and not weights.any():
        raise ValueError("sample_weight must contain at least one non-zero weight.")
    return weights
