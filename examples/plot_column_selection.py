"""
Choosing named columns of a DataFrame
=====================================

The breast cancer data describes cell nuclei by 30 measurements, many of which say
the same thing: radius, perimeter and area, for instance.
:class:`~sklearn_rla.RandomizedID` finds, without labels, a few measurements from
which the others can be rebuilt. Unlike principal components, they keep their names.
"""

# %%
# Keep 90% of the variance
# ------------------------
# Long columns are preferred, so features in different units are standardized first.
import matplotlib.pyplot as plt
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_rla import RandomizedID, RandomizedSVD

X, y = load_breast_cancer(return_X_y=True, as_frame=True)
scaled = StandardScaler().set_output(transform="pandas").fit_transform(X)

selector = RandomizedID(0.9, random_state=0).set_output(transform="pandas")
selector.fit_transform(scaled).head()

# %%
# The chosen measurements serve a classifier nearly as well as all of them.
for name, steps in {"all": [], "chosen": [selector]}.items():
    model = make_pipeline(StandardScaler(), *steps, LogisticRegression())
    print(f"Accuracy with {name} columns: {cross_val_score(model, X, y).mean():.3f}")

# %%
# What stands in for what
# -----------------------
# ``components_`` holds the weight of each chosen column in every other. The price of
# keeping real columns is a few more of them than PCA needs for the same error.
fig, (weights, errors) = plt.subplots(
    2, figsize=(9, 8), height_ratios=[3, 2], layout="constrained"
)
image = weights.imshow(selector.components_, cmap="RdBu_r", vmin=-1, vmax=1)
weights.set_xticks(range(X.shape[1]), X.columns, rotation=90)
weights.set_yticks(range(selector.n_components_), selector.get_feature_names_out())
weights.set_title("Every measurement in terms of the chosen ones")
fig.colorbar(image, ax=weights, label="weight", shrink=0.7)

counts = range(1, 21)
for kind, label in [(RandomizedID, "columns"), (RandomizedSVD, "principal components")]:
    fits = [kind(count, random_state=0).fit(scaled) for count in counts]
    kept = [1 - fit.approximation_error_**2 for fit in fits]
    errors.plot(counts, kept, marker="o", label=label)
errors.axhline(0.9, color="gray", linestyle=":")
errors.set(xlabel="number kept", ylabel="share of variance", xticks=counts)
errors.legend()
plt.show()
