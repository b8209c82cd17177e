"""Turning a summary into a few rows with nearly the scatter matrix of the stream."""

import math

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..dense import norm
from ..dtypes import Array
from ..operators import Moments
from . import three_sketch
from .components import Surrogate, working_unit
from .nystrom_formula import nystrom_factor
from .summaries import Plan, Summary


def surrogate(plan: Plan, summary: Summary) -> Surrogate:
    """Return the surrogate of the centred stream."""
    if plan["form"] == "three_sketch":
        return three_sketch.surrogate(plan, summary)
    total = Moments(**summary["moments"]).frobenius(center=True)
    if plan["form"] == "triangle":
        unit = working_unit(total)
        return Surrogate(summary["triangle"] * unit, unit)
    product = summary["product"].astype(np.float64, copy=False)
    unit, rounding = summary["unit"], summary["rounding"]
    if plan["form"] == "scatter":
        return _from_scatter(product, unit, rounding)
    return _from_nystrom(plan, product, total * unit, unit, rounding)


def _from_scatter(scatter: Array, unit: float, rounding: float) -> Surrogate:
    """Pivoted Cholesky of the correlations, which the columns' units do not affect."""
    norms = np.sqrt(np.maximum(np.diag(scatter), 0))
    divisors = np.where(norms > 0, norms, np.inf)
    correlations = scatter / divisors / divisors[:, None]
    triangle, pivots, rank, _ = dpstrf(correlations.T, tol=16 * rounding, overwrite_a=1)
    rows = np.triu(triangle[:rank])[:, np.argsort(pivots)] * norms
    floor = norms * math.sqrt(16 * math.sqrt(len(norms)) * rounding)
    return Surrogate(rows, unit, floor=floor)


def _from_nystrom(
    plan: Plan, product: Array, total: float, unit: float, rounding: float
) -> Surrogate:
    """The last columns of the test matrix are independent probes of the error."""
    size = plan["size"]
    test, probes = plan["test"][:, :size], plan["test"][:, size:]
    rows = nystrom_factor(test, product[:size].T, rounding)
    floor = math.sqrt(8 * rounding) * total
    trace = total**2 - norm(rows) ** 2  # of the error, which is positive semidefinite
    if trace < 8 * floor**2:
        return Surrogate(rows, unit, floor=floor)
    error = product[size:] - (rows @ probes).T @ rows

    def unseen(directions: Array) -> Array:
        along = np.einsum("ij,ji->i", directions @ probes, error @ directions.T)
        return np.clip(trace - np.cumsum(np.append(0.0, along)), 0, trace)

    return Surrogate(rows, unit, unseen, True, floor, math.sqrt(trace / size))
