"""What the SVD estimators share when they follow a stream."""

from typing import Any

import numpy as np

from .._numerics.streams.components import Components
from .base import Estimator
from .svd_base import svd_attributes


def check_room(n_components: int | float, n_features: int) -> None:
    """Refuse more components than any number of rows could supply."""
    if n_components > n_features:
        raise ValueError(
            f"n_components={n_components} is more than the data has room for: "
            f"n_features={n_features}."
        )


def check_unchanged(estimator: Estimator) -> None:
    """Refuse to go on if a parameter that shaped the state has been changed."""
    for name, before in estimator._state["parameters"].items():
        if getattr(estimator, name) != before:
            raise ValueError(
                f"{name} was changed from {before!r} to {getattr(estimator, name)!r} in "
                "mid-stream. Set it back, or start afresh with fit or a new estimator."
            )


def stream_attributes(found: Components, state: dict[str, Any]) -> dict[str, Any]:
    """Return the fitted attributes; in float32 if every batch was."""
    return svd_attributes(
        found.directions,
        found.values,
        found.residual,
        found.moments,
        center=state["parameters"]["center"],
        dtype=np.dtype(np.float32 if state["single"] else np.float64),
        score_deviations=found.score_deviations,
    )
