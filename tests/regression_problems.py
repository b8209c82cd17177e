"""Least-squares problems with known answers, and a measure of backward error."""

import re

import numpy as np
from scipy import linalg

from tests.matrices import normal, orthonormal

NIST = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
NIST += [f"Wampler{i}" for i in range(1, 6)]


def nist(folder, name):
    """The design (with its constant column, if any), targets and certified values."""
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    found = [re.match(r"\s*B(\d+)\s+(\S+)", line) for line in lines[30:60]]
    powers, certified = np.array([m.groups() for m in found if m], float).T
    table = np.loadtxt(lines[60:])
    if name == "Longley":
        design = np.column_stack([np.ones(len(table)), table[:, 1:]])
    else:
        design = table[:, 1:] ** powers
    return design, table[:, 0], certified


def correct_digits(x, certified):
    """The least number of correct digits of any entry; 15 are certified."""
    return -np.log10(max(np.abs(x / certified - 1).max(), 1e-15))


def scaled_lapack(A, b):
    norms = np.linalg.norm(A, axis=0)
    return linalg.lstsq(A / norms, b)[0] / norms


def ill_conditioned(n_rows, n_cols, condition, residual, seed=0, dtype=float):
    """A of norm 1, and b whose solution has norm 1 and the given residual norm."""
    U = orthonormal(n_rows, n_cols + 1, [seed, 0], dtype)
    V = orthonormal(n_cols, n_cols, [seed, 1], dtype)
    A = (U[:, 1:] * np.geomspace(1, 1 / condition, n_cols)) @ V.conj().T
    x = normal(n_cols, seed=[seed, 2], dtype=dtype)
    return A, A @ (x / np.linalg.norm(x)) + residual * U[:, 0]


def householder(A, b):
    Q, R = np.linalg.qr(A)
    return linalg.solve_triangular(R, Q.conj().T @ b)


def backward_error(A, b, x):
    """The estimate of Karlson and Walden, within sqrt(2) of the truth, over norm(A)."""
    long = np.promote_types(A.dtype, np.longdouble)
    residual = b - A.astype(long) @ x
    gradient = (A.conj().T.astype(long) @ residual).astype(A.dtype)
    _, values, Vh = np.linalg.svd(np.linalg.qr(A, mode="r"))
    length = np.linalg.norm(x)
    damped = np.hypot(values, float(np.linalg.norm(residual)) / length)
    return np.linalg.norm(Vh @ gradient / damped) / length / values[0]
