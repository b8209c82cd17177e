"""RandomFeatures against kernels that are computed independently of the package."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_approximation import PolynomialCountSketch, RBFSampler
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

from sklearn_rla import RandomFeatures
from tests.matrices import normal

GAMMA = 0.1
ALL = ("iid", "orthogonal", "qmc", "structured")
PRODUCTS = ("iid", "structured")
EXPONENTIAL = [1 / math.factorial(n) for n in range(16)]


def _matern(nu):
    exact = Matern(length_scale=(2 * GAMMA) ** -0.5, nu=nu)
    return {"kernel": "matern", "kernel_params": {"nu": nu}}, ALL, exact


def _series(coefficients, function):
    params = {"kernel": "dot_product", "kernel_params": {"coefficients": coefficients}}
    return params, PRODUCTS, lambda X: function(GAMMA * X @ X.T)


def _angular(X):
    return 1 - 2 / np.pi * np.arccos(np.clip(1 - cdist(X, X, "cosine"), -1, 1))


#: The parameters of each kernel, the methods that it takes, and its exact matrix.
KERNELS = {
    "rbf": ({}, ALL, lambda X: np.exp(-GAMMA * cdist(X, X) ** 2)),
    "laplacian": (
        {"kernel": "laplacian"},
        ("iid", "qmc"),
        lambda X: np.exp(-GAMMA * cdist(X, X, "cityblock")),
    ),
    "matern-0.5": _matern(0.5),
    "matern-2.2": _matern(2.2),
    "cauchy": ({"kernel": "cauchy"}, ALL, lambda X: 1 / (1 + GAMMA * cdist(X, X) ** 2)),
    "angular": ({"kernel": "angular"}, ALL, _angular),
    "cubic": (
        {"kernel": "polynomial", "coef0": 0.7},
        PRODUCTS,
        lambda X: (GAMMA * X @ X.T + 0.7) ** 3,
    ),
    "square": (
        {"kernel": "poly", "degree": 2, "coef0": 0},
        PRODUCTS,
        lambda X: (GAMMA * X @ X.T) ** 2,
    ),
    "linear": ({"kernel": "linear"}, PRODUCTS, lambda X: X @ X.T),
    "exponential": _series(EXPONENTIAL, np.exp),
    "gaps": _series([0, 2, 0, 0.5], lambda t: 2 * t + t**3 / 2),
}
PAIRS = [(name, method) for name in KERNELS for method in KERNELS[name][1]]
pairs = pytest.mark.parametrize(("name", "method"), PAIRS)


def make(name, size, method="auto", seed=0):
    params = {"gamma": GAMMA, **KERNELS[name][0]}
    return RandomFeatures(size, method=method, random_state=seed, **params)


def gram(model, X):
    features = model.fit_transform(X).astype(np.float64)
    assert features.shape == (X.shape[0], model.n_components)
    return features @ features.T


def error(model, X, exact):
    return np.linalg.norm(gram(model, X) - exact) / np.linalg.norm(exact)


@pairs
@pytest.mark.parametrize("size", [8192, 8193])
def test_every_pair_converges_to_its_kernel(name, method, size):
    """Six standard deviations of independent features, for 66 distinct entries.

    A pair of waves has variance at most 1/2 and a sign at most 1, so an entry of the
    kernel has at most ``1 / size``. For products the bound is three times as wide.
    """
    X = normal(11, 6) * 0.8
    exact = KERNELS[name][2](X)
    unit = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()) / size)
    unit *= 3 if KERNELS[name][1] == PRODUCTS else 1
    assert (np.abs(gram(make(name, size, method), X) - exact) < 6 * unit).all()


@pairs
def test_the_error_falls_as_the_root_of_the_size_and_is_reported(name, method):
    X = normal(40, 20) * 0.5
    exact = KERNELS[name][2](X)
    coarse, fine = make(name, 17, method), make(name, 17 * 256 + 1, method)
    errors = error(coarse, X, exact), error(fine, X, exact)
    assert errors[1] < errors[0] / 4  # a sixteenth is expected
    reported = coarse.approximation_error_, fine.approximation_error_
    assert_allclose(reported, errors, rtol=1e-5, atol=1e-7)


@pairs
def test_small_odd_maps_are_unbiased(name, method):
    """One t test for each entry and size; nominal false alarms 1e-3 over them all."""
    X = np.array([[0.9, 0.0, 0.0], [0.3, -1.2, 0.5], [-0.4, 0.2, 1.0]])
    exact, n_draws = KERNELS[name][2](X), 100
    for size in (1, 3):
        draws = [gram(make(name, size, method, seed), X) for seed in range(n_draws)]
        bound = stats.t.isf(1e-6, n_draws - 1) * stats.sem(draws) + 1e-6
        assert (np.abs(np.mean(draws, axis=0) - exact) < bound).all()


def test_transforms_do_not_bias_small_angles_to_a_one_hot_row():
    """Six standard deviations of independent signs, whose variance is at most 1."""
    angles, size = np.array([0, 0.003, 0.01, 0.03, 0.1, np.pi / 4]), 2**17
    X = np.column_stack([np.cos(angles), np.sin(angles)])
    actual = gram(make("angular", size, "structured"), X)
    assert np.abs(actual - _angular(X)).max() < 6 / np.sqrt(size)


@pytest.mark.parametrize("method", ALL)
def test_paired_waves_give_rows_of_unit_length(method):
    features = make("matern-0.5", 50, method).fit_transform(normal(30, 5))
    assert_allclose(np.linalg.norm(features, axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("method", PRODUCTS)
def test_low_orders_are_exact_given_room(method):
    X = normal(20, 7)
    assert_allclose(gram(make("linear", 7, method), X), X @ X.T, atol=1e-12)
    model = make("gaps", 40, method).set_params(kernel_params={"coefficients": [3, 2]})
    assert_allclose(gram(model, X), 3 + 2 * GAMMA * X @ X.T, atol=1e-12)
    assert_allclose(gram(make("cubic", 4, method).set_params(degree=0), X), 1)


@pytest.mark.parametrize("size", [11, 12])
def test_tensor_sketch_is_the_count_sketch_of_the_tensor_power(size):
    X, model = normal(5, 4), make("cubic", size)
    actual = gram(model, X)
    (term,) = model._state["map"]["terms"]
    lifted = np.column_stack([X * GAMMA**0.5, np.full(5, 0.7**0.5)])
    sketch = np.zeros((5, size))
    for index in np.ndindex(5, 5, 5):
        where = (range(3), index)
        monomial = lifted[:, index].prod(axis=1) * term["signs"][where].prod()
        sketch[:, term["buckets"][where].sum() % size] += monomial
    assert_allclose(actual, sketch @ sketch.T, atol=1e-12)


def mean_error(build, X, exact, n_draws=4):
    return np.mean([error(build(random_state=s), X, exact) for s in range(n_draws)])


@pytest.mark.parametrize(
    ("n_features", "gamma", "ratio"), [(50, 0.01, 0.5), (50, 0.02, 0.72), (3, 0.3, 0.2)]
)
def test_it_is_more_accurate_than_rbf_sampler(n_features, gamma, ratio):
    X = normal(150, n_features)
    ours, theirs = (
        mean_error(
            lambda cls=cls, **seed: cls(n_components=2048, gamma=gamma, **seed),
            X,
            rbf_kernel(X, gamma=gamma),
        )
        for cls in (RandomFeatures, RBFSampler)
    )
    assert ours < ratio * theirs


def test_it_is_as_accurate_as_polynomial_count_sketch():
    """Their variances have one leading term; the margin is five standard errors."""
    X = normal(60, 30)
    params = {"n_components": 256, "gamma": 1 / 30, "degree": 2, "coef0": 0}
    exact = polynomial_kernel(X, degree=2, coef0=0)
    ours = mean_error(
        lambda **s: RandomFeatures(kernel="poly", **params, **s), X, exact
    )
    theirs = mean_error(lambda **s: PolynomialCountSketch(**params, **s), X, exact)
    assert ours < 1.1 * theirs


@pytest.mark.parametrize("name", ["rbf", "laplacian", "angular"])
def test_the_error_of_a_stream_is_estimated_from_a_sample(name):
    X = normal(900, 10) * np.linspace(0.3, 1.5, 900)[:, None]  # the stream drifts
    model = make(name, 128)
    first = model.partial_fit(X[:1]).transform(X)
    for batch in np.array_split(X[1:], 7):
        model.partial_fit(batch)
    assert_array_equal(model.transform(X), first)
    assert model.n_samples_seen_ == 900
    expected = error(make(name, 128), X, KERNELS[name][2](X))
    assert model.approximation_error_ == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_batches", [1, 9])
@pytest.mark.parametrize("seed", range(3))
def test_the_error_counts_a_few_very_long_rows(seed, n_batches, form):
    X = np.exp(normal(1500, 10))
    model = RandomFeatures(128, kernel="poly", random_state=seed)
    for batch in np.array_split(X, n_batches):
        model.partial_fit(form(batch))
    exact, features = polynomial_kernel(X), model.transform(X)
    expected = np.linalg.norm(exact - features @ features.T) / np.linalg.norm(exact)
    assert model.approximation_error_ == pytest.approx(expected, rel=0.15)


def test_rows_of_equal_length_are_counted_once():
    X = np.sign(normal(200, 10)) * np.where(np.arange(200) < 50, 2, 1)[:, None]
    model = RandomFeatures(64, kernel="poly", random_state=0)
    exact, features = polynomial_kernel(X), model.fit_transform(X)
    expected = np.linalg.norm(exact - features @ features.T) / np.linalg.norm(exact)
    assert model.approximation_error_ == pytest.approx(expected, rel=1e-10)


def test_one_row_cannot_set_gamma():
    with pytest.warns(UserWarning, match="one row"):
        assert RandomFeatures(gamma="scale").partial_fit(normal(1, 4)).gamma_ == 1


def test_the_first_batch_fixes_gamma():
    X = normal(200, 4)
    model = RandomFeatures(gamma="scale").partial_fit(X).partial_fit(100 * X)
    assert model.gamma_ == pytest.approx(RBFSampler(gamma="scale").fit(X)._gamma, 0.02)
    assert RandomFeatures().fit(X).gamma_ == 1 / 4


@pytest.mark.parametrize(
    ("kernel", "n_features", "size", "expected"),
    [
        ("rbf", 3, 100, "qmc"),
        ("rbf", 50, 2048, "orthogonal"),
        ("angular", 600, 600, "structured"),
        ("matern", 5000, 100, "iid"),
        ("laplacian", 50, 100, "qmc"),
        ("laplacian", 30_000, 10, "iid"),
        ("polynomial", 3, 100, "structured"),
    ],
)
def test_auto_follows_the_sizes(kernel, n_features, size, expected):
    model = RandomFeatures(size, kernel=kernel).fit(normal(2, n_features))
    assert model.method_ == expected
