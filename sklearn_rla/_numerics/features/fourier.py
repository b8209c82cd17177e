"""Fourier features for translation-invariant kernels, and sign features for angles."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..dtypes import Array, Matrix
from .projections import (
    Projection,
    cast_projection,
    draw_projection,
    longest_frequency,
    project,
)

_CACHE_ENTRIES = 2**16
#: Up to this many turns, a single-precision phase is good to about 1e-5.
_MAX_SINGLE_TURNS = 64.0
#: In kernel widths: from here a double-precision phase has errors of 1e-7 ...
_LARGE_ENTRY = 2.0**30
#: ... and from here it is a whole number of turns, whatever the entry.
_MAX_ENTRY = 2.0**54


def draw_fourier(
    kernel: str,
    nu: float,
    scale: float,
    method: str,
    n_features: int,
    size: int,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Draw the Fourier map of a kernel whose width is ``1 / scale``.

    Frequencies are kept in turns, so that reducing a phase is one exact subtraction.
    """
    count, in_turns = (size + 1) // 2, scale / (2 * math.pi)
    projection = draw_projection(kernel, nu, in_turns, method, n_features, count, rng)
    return {
        "projection": projection,
        "scale": scale,
        "longest": longest_frequency(projection),
        "phase": float(rng.random()),
    }


def fourier_function(
    feature_map: dict[str, Any], dtype: np.dtype
) -> Callable[[Matrix], Array]:
    """Return the function from rows of ``dtype`` to their features, in float32.

    The features are the cosines and then the sines of the phases. An odd one out is
    the cosine of a randomly shifted phase, which is unbiased without its partner.
    """
    size, longest = feature_map["size"], feature_map["longest"]
    projection, scale = feature_map["projection"], feature_map["scale"]
    in_range = dtype == np.float32 and 1e-16 < longest < 1e16
    single = cast_projection(projection, np.float32) if in_range else None

    def features(rows: Matrix) -> Array:
        if single is not None and _longest_row(rows) * longest < _MAX_SINGLE_TURNS:
            turns = project(single, rows)
        else:
            turns = _double_turns(projection, scale, rows)
        if size % 2:
            turns[:, -1] += feature_map["phase"]
        return _waves(turns, size)

    return features


def _longest_row(rows: Matrix) -> float:
    with np.errstate(over="ignore", under="ignore"):
        if sparse.issparse(rows):
            return math.sqrt(rows.power(2).sum(axis=1).max())
        return math.sqrt(np.einsum("ij,ij->i", rows, rows).max())


def _double_turns(projection: Projection, scale: float, rows: Matrix) -> Array:
    """Return the phases up to whole turns, accurate whatever the offset of the rows.

    Subtracting the mean would do, but would make the map depend on the data, and
    streams with different maps cannot be merged. So a large entry is split on a fixed
    grid. Its coarse part meets the frequencies in a product of its own, whose rounding
    is the same for all the rows nearby and so cancels in the kernel.
    """
    rows = rows.astype(np.float64, copy=False)
    entries = rows.data if sparse.issparse(rows) else rows
    widths = float(max(entries.max(initial=0), -entries.min(initial=0))) * scale
    if widths < _LARGE_ENTRY / 4:
        return project(projection, rows)
    if widths > _MAX_ENTRY:
        raise ValueError(
            f"X has an entry that is {widths:.1e} times the width of the kernel, too "
            "large for its phase to be computed. Centre and scale X, or lower gamma."
        )
    grid = 2.0 ** math.ceil(math.log2(_LARGE_ENTRY / scale))
    if sparse.issparse(rows):
        coarse = (rows / grid).rint() * grid
        large = np.unique(coarse.indices[coarse.data != 0])
    else:
        coarse = np.rint(rows / grid) * grid
        large = np.flatnonzero(coarse.any(axis=0))
    turns = project(projection, rows - coarse)
    for column in large:
        unit = np.eye(1, rows.shape[1], column)
        part = (coarse @ unit.T) * project(projection, unit)
        turns += part - np.rint(part)
    return turns


def _waves(turns: Array, size: int) -> Array:
    """Return scaled cosines and sines; ``turns`` is overwritten.

    Single-precision functions are several times faster. On a reduced phase their
    error, 2e-7, is below the sampling error of any map that fits in memory.
    """
    n_rows, count = turns.shape
    waves = np.empty((n_rows, size), np.float32)
    step = max(_CACHE_ENTRIES // count, 1)
    for start in range(0, n_rows, step):
        part, out = turns[start : start + step], waves[start : start + step]
        part -= np.rint(part)
        angles = part.astype(np.float32, copy=False)
        angles *= np.float32(2 * math.pi)
        np.cos(angles, out=out[:, :count])
        np.sin(angles[:, : size - count], out=out[:, count:])
        out *= np.float32(math.sqrt(2 / size))
    return waves


def draw_signs(
    method: str, n_features: int, size: int, rng: np.random.Generator
) -> dict[str, Any]:
    """Draw the random hyperplanes of the angular kernel."""
    arguments = ("angular", math.inf, 1.0, method, n_features, size, rng)
    return {"projection": draw_projection(*arguments)}


def sign_function(
    feature_map: dict[str, Any], dtype: np.dtype
) -> Callable[[Matrix], Array]:
    """Return the function that tells on which side of each hyperplane rows lie."""
    projection, height = feature_map["projection"], feature_map["size"] ** -0.5

    def features(rows: Matrix) -> Array:
        # In double precision: a sign jumps, so rounding must almost never decide it.
        signs = np.sign(project(projection, rows.astype(np.float64, copy=False)))
        signs *= height
        return signs

    return features
