"""
Kernel PCA without the kernel matrix
====================================

Two rings, one inside the other, and a rare cluster far from both. The kernel matrix
of these 30,000 points would take 7 GB. :class:`~sklearn_rla.NystromKPCA` works from
a few landmarks instead, and reports the share of the matrix's trace that they miss.
"""

# %%
# With ``tol``, landmarks are added until that share is small enough.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_circles

from sklearn_rla import NystromKPCA

X, labels = make_circles(30_000, factor=0.3, noise=0.05, random_state=0)
X[:60] = 0.1 * np.random.default_rng(0).standard_normal((60, 2)) + 1.8
labels[:60] = 2

model = NystromKPCA(3, gamma=4.0, tol=1e-3, random_state=0)
scores = model.fit_transform(X)
print(f"{len(model.landmarks_)} landmarks miss {model.approximation_error_:.1e}")

# %%
# The default rule draws each landmark from the rows that the others represent
# badly, so the rare cluster gets some. Uniform landmarks usually miss it, and
# their error stalls at the cluster's share of the rows, 0.2%.
sizes = [10, 20, 40, 80, 160]
errors = {
    rule: [
        NystromKPCA(gamma=4.0, n_landmarks=size, landmarks=rule, random_state=0)
        .fit(X)
        .approximation_error_
        for size in sizes
    ]
    for rule in ("rpcholesky", "uniform")
}

# %%
_, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
dots = {"c": labels[::5], "s": 3, "cmap": "Set2", "vmax": 7}
left.scatter(*X[::5].T, **dots)
left.scatter(*model.landmarks_.T, c="black", marker="x", s=18, linewidths=1)
left.set(title="Data and landmarks", aspect="equal")
middle.scatter(scores[::5, 1], scores[::5, 0], **dots)
middle.set(title="The rings come apart", xlabel="Component 2", ylabel="Component 1")
for rule, values in errors.items():
    right.semilogy(sizes, values, "o-", label=rule)
right.set(title="Relative trace error", xlabel="Landmarks")
right.legend()
plt.show()
