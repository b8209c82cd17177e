"""
Ill-conditioned regression
==========================

Nearly dependent features cost any solver digits. Householder QR loses as many as the
condition number has, and the normal equations lose twice that.
:class:`~sklearn_rla.SketchPrecondLSQ` factors only a small sketch of the rows, and
still keeps up with QR.
"""

# %%
# The targets are exact combinations of the features, so the true coefficients are
# known. The singular vectors are random: scaling the columns would not help.
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import LinAlgWarning, solve_triangular
from sklearn.linear_model import Ridge

from sklearn_rla import SketchPrecondLSQ

rng = np.random.default_rng(0)
n_samples, n_features = 5000, 30
left = np.linalg.qr(rng.standard_normal((n_samples, n_features)))[0]
right = np.linalg.qr(rng.standard_normal((n_features, n_features)))[0]
true_coef = rng.standard_normal(n_features)


def householder(X, y):
    Q, R = np.linalg.qr(X)
    return solve_triangular(R, Q.T @ y)


def normal_equations(X, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)
        return Ridge(0.0, fit_intercept=False, solver="cholesky").fit(X, y).coef_


conditions = np.logspace(0, 12, 13)
errors = {"SketchPrecondLSQ": [], "Householder QR": [], "Ridge (Cholesky)": []}
passes = []
for condition in conditions:
    X = (left * np.geomspace(1, 1 / condition, n_features)) @ right
    y = X @ true_coef
    model = SketchPrecondLSQ(fit_intercept=False, solver="precondition", random_state=0)
    found = [model.fit(X, y).coef_, householder(X, y), normal_equations(X, y)]
    for history, coef in zip(errors.values(), found, strict=True):
        history.append(np.linalg.norm(coef - true_coef) / np.linalg.norm(true_coef))
    passes.append(model.fit(X, y + 1e-3 * rng.standard_normal(n_samples)).n_iter_)

# %%
# Where Cholesky breaks down altogether, ``Ridge`` switches to an SVD, and its error
# drops again. The danger lies just before that.
#
# The sketch also makes the cost independent of the condition number: with noisy
# targets, the number of passes over the data hardly changes.
figure, (accuracy, cost) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for (label, history), marker in zip(errors.items(), "os^", strict=True):
    accuracy.loglog(conditions, history, marker=marker, label=label)
accuracy.set(xlabel="condition number", ylabel="relative error of the coefficients")
accuracy.legend()
cost.semilogx(conditions, passes, marker="o")
cost.set(xlabel="condition number", ylabel="passes over the data", ylim=(0, 40))
plt.show()
