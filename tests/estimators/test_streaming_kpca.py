import copy
import pickle
import tracemalloc
from functools import partial

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import subspace_angles
from sklearn.base import clone
from sklearn.decomposition import KernelPCA
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.preprocessing import KernelCenterer

from sklearn_rla import RandomFeatures, StreamingKPCA
from sklearn_rla.linalg import PSDSketch
from tests.matrices import CountingArray, normal

X = normal(600, 5) * [3, 2, 1, 0.5, 0.3]
X = X[np.argsort(X[:, 0])]  # so that batches and shards differ


def make(n_components=4, **params):
    """A model with a true sketch, smaller than a quarter of its features."""
    defaults = {"gamma": 0.03, "n_random_features": 200, "sketch_size": 40}
    return StreamingKPCA(n_components, **{**defaults, "random_state": 0, **params})


def assert_same_model(actual, expected, tolerance=1e-8):
    assert_allclose(actual.eigenvalues_, expected.eigenvalues_, rtol=tolerance)
    assert_allclose(actual.transform(X), expected.transform(X), rtol=0, atol=tolerance)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly"])
def test_it_approaches_kernel_pca(kernel):
    """Within three times the usual error of 4096 features, a 64th."""
    params = {"kernel": kernel, "gamma": 0.03, "degree": 2}
    values = partial(pairwise_kernels, Y=X, metric=kernel, filter_params=True, **params)
    exact = KernelPCA(2, kernel="precomputed", random_state=0).fit(values(X))
    model = StreamingKPCA(2, **params, n_random_features=4096, random_state=0).fit(X)
    assert_allclose(model.eigenvalues_, exact.eigenvalues_, rtol=3 / 64)
    new = normal(50, 5, seed=1) * 2
    scores, expected = model.transform(new), exact.transform(values(new))
    scores *= np.sign((scores * expected).sum(axis=0))
    assert np.linalg.norm(scores - expected) < 3 / 64 * np.linalg.norm(expected)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(("sketch_size", "tolerance"), [(200, 1e-8), (40, 1e-2)])
def test_it_is_the_pca_of_its_features(center, sketch_size, tolerance):
    model = make(center=center, sketch_size=sketch_size).fit(X)
    features = RandomFeatures(200, gamma=0.03, random_state=0).fit_transform(X)
    assert_array_equal(model.features_.transform(X), features)
    mean = features.mean(axis=0) * center
    _, values, axes = np.linalg.svd(features - mean, full_matrices=False)
    assert_allclose(model.mean_, mean, atol=1e-14)
    assert_allclose(model.eigenvalues_, values[:4] ** 2, rtol=tolerance)
    gap = 1 - (values[4] / values[3]) ** 2  # Davis and Kahan
    assert subspace_angles(model.components_.T, axes[:4].T).max() < tolerance / gap
    missed = (values[4:] ** 2).sum() / (values**2).sum()
    assert model.approximation_error_ == pytest.approx(missed, rel=tolerance)
    scores = (features - mean) @ model.components_.T
    assert_allclose(model.transform(X), scores, atol=1e-12)


def test_both_errors_are_those_of_the_exact_kernel():
    model, kernel = make(n_random_features=1024).fit(X), rbf_kernel(X, gamma=0.03)
    values = np.linalg.eigvalsh(KernelCenterer().fit_transform(kernel))
    missed = values[:-4].sum() / values.sum()
    assert model.approximation_error_ == pytest.approx(missed, rel=0.1)
    features = model.features_.transform(X)
    error = np.linalg.norm(features @ features.T - kernel) / np.linalg.norm(kernel)
    assert 0.5 < model.features_.approximation_error_ / error < 2


@given(cuts=st.sets(st.integers(1, len(X) - 1), max_size=4), seed=st.integers(0, 9))
def test_batches_shards_and_order_make_no_difference(cuts, seed):
    pieces = np.split(X, sorted(cuts))
    order = np.random.default_rng(seed).permutation(len(pieces))
    stream, merged = make(), make()
    for index in order:
        stream.partial_fit(pieces[index])
        assert merged.merge(make().partial_fit(pieces[index])) is merged
    whole = make().fit(X)
    for model in (stream, merged):
        assert_same_model(model, whole)
        assert model.n_samples_seen_ == model.features_.n_samples_seen_ == len(X)


@pytest.mark.parametrize(
    "params",
    [
        {"kernel": "matern", "method": "structured"},
        {"kernel": "angular"},
        {"kernel": "poly", "gamma": None},
        {"kernel": "dot_product", "kernel_params": {"coefficients": np.ones(3)}},
    ],
)
def test_shards_of_any_kernel_merge_and_go_on(params):
    first = make(**params).fit(X[:200])
    second = make(**params).fit(sparse.csr_array(X[200:500]))
    before = pickle.dumps(second)
    first.merge(second).partial_fit(X[500:])
    assert_same_model(first, make(**params).fit(X), 1e-7)
    assert first.features_.approximation_error_ > 0
    assert pickle.dumps(second) == before


@pytest.mark.parametrize(
    ("ours", "theirs", "reason"),
    [
        ({}, {"random_state": 1}, "same integer random_state"),
        ({"sketch_size": 200}, {"sketch_size": 200, "random_state": 1}, "random_state"),
        ({"gamma": "scale"}, {"gamma": "scale"}, "gamma is .* one number"),
        ({}, {"kernel": "cauchy"}, "kernel is 'rbf' here and 'cauchy'"),
        ({}, {"method": "iid"}, "method is"),
        ({}, {"n_random_features": 100}, "n_random_features is"),
        ({}, {"center": False}, "center is"),
    ],
)
def test_different_maps_are_not_merged(ours, theirs, reason):
    first, second = make(**ours).fit(X[:100]), make(**theirs).fit(X[100:])
    untouched = copy.deepcopy(first)
    with pytest.raises(ValueError, match=reason):
        first.merge(second)
    assert_same_model(first.partial_fit(X), untouched.partial_fit(X), 1e-12)


def test_other_mistakes_in_merging():
    model = make().fit(X)
    with pytest.raises(ValueError, match="itself"):
        model.merge(model)
    with pytest.raises(NotFittedError):
        model.merge(make())
    with pytest.raises(ValueError, match="n_features_in_"):
        model.merge(make().fit(X[:, :3]))
    with pytest.raises(ValueError, match=r"gamma was changed .* to 1"):
        make(gamma=1).merge(model)


def test_shards_with_a_large_offset_merge():
    times = np.round(X * 64) / 64
    shifted = times + 1.7e9
    merged = make(sketch_size=200).fit(shifted[:300])
    merged.merge(make(sketch_size=200).fit(shifted[300:]))
    plain = make(sketch_size=200).fit(times)
    assert_allclose(merged.eigenvalues_, plain.eigenvalues_, rtol=1e-5)
    assert_allclose(
        abs(merged.transform(shifted)), abs(plain.transform(times)), atol=1e-5
    )


@pytest.mark.parametrize("factor", [1.0, 1e15, 1e-15])
def test_float32_at_any_scale(factor):
    model = make(gamma="scale").fit((X * factor).astype(np.float32))
    assert model.eigenvalues_.dtype == model.components_.dtype == np.float32
    expected = make(gamma="scale").fit(X).eigenvalues_
    assert_allclose(model.eigenvalues_, expected, rtol=1e-3)


@pytest.mark.parametrize("gamma", [0.03, "scale"])
def test_weights_count_as_repeated_rows(gamma):
    weights = np.arange(len(X)) % 3
    weighted = make(gamma=gamma).fit(X, sample_weight=weights)
    assert_same_model(weighted, make(gamma=gamma).fit(X.repeat(weights, axis=0)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_components_beyond_the_rank_are_null(dtype):
    model = make(6).fit(np.tile(X[::150], (30, 1)).astype(dtype))
    assert_array_equal(model.eigenvalues_ > 0, [True] * 3 + [False] * 3)
    assert_allclose(model.components_ @ model.components_.T, np.eye(6), atol=1e-5)
    assert not model.transform(X)[:, 3:].any()


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"gamma": 1e3}, "noise of 200 random features"),
        ({"gamma": 1e3, "sketch_size": 200}, "noise of 200 random features"),
        ({"n_components": 16, "n_random_features": 16}, "noise of 16 random features"),
        ({"gamma": 1, "n_random_features": 1024, "sketch_size": 8}, "sketch of size 8"),
    ],
)
def test_components_lost_in_noise_get_a_warning(params, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        make(**params).fit(X)


@pytest.mark.parametrize(("offset", "dtype"), [(1e4, np.float32), (1.7e9, np.float64)])
def test_exact_features_give_pca_without_a_warning(offset, dtype):
    model = make(5, kernel="linear", n_random_features=5)
    model.fit((X + offset).astype(dtype))
    expected = np.linalg.svd(X - X.mean(axis=0), compute_uv=False) ** 2
    assert_allclose(model.eigenvalues_, expected, rtol=1e-3)


@pytest.mark.parametrize(("gamma", "passes"), [(0.03, 1), ("scale", 2)])
def test_passes(gamma, passes):
    stored = CountingArray(np.tile(X, (3, 1)))
    model = make(gamma=gamma).fit(stored)
    assert model.features_.approximation_error_ > 0
    assert stored.passes == passes


def test_memory_and_state_do_not_grow_with_the_stream():
    peaks, sizes = [], []
    for copies in (4, 40):
        rows = np.tile(X, (copies, 1))
        tracemalloc.start()
        model = make(n_jobs=1).fit(rows)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(len(pickle.dumps(model)))
    assert peaks[1] < 1.2 * peaks[0]
    assert sizes[1] < 1.01 * sizes[0]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_saved_stream_resumes_from_a_read_only_file(form, tmp_path):
    joblib.dump(make().partial_fit(form(X[:300])), tmp_path / "model")
    resumed = joblib.load(tmp_path / "model", mmap_mode="r")
    assert resumed.features_.approximation_error_ > 0
    assert_same_model(resumed.partial_fit(form(X[300:])), make().fit(X))


@pytest.mark.parametrize(
    "change", [{"gamma": 1.0}, {"kernel": "cauchy"}, {"n_random_features": 99}]
)
def test_the_features_cannot_change_in_mid_stream(change):
    model = make().partial_fit(X).set_params(**change)
    with pytest.raises(ValueError, match=next(iter(change))):
        model.partial_fit(X)
    assert_same_model(model, make().fit(X))


@pytest.mark.parametrize("change", [{"n_components": 201}, {"sketch_size": 3}])
def test_sizes_must_leave_room_for_the_components(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        clone(make()).set_params(**change).fit(X)


def test_streaming_the_features_of_fixed_rows_through_a_psd_sketch():
    kernel = KernelCenterer().fit_transform(rbf_kernel(X, gamma=0.03))
    values, vectors = np.linalg.eigh(kernel)
    sketch, errors = PSDSketch(len(X), 3, sketch_size=100, random_state=0), []
    for count in range(1, 65):
        batch = RandomFeatures(64, gamma=0.03, random_state=count).fit_transform(X)
        batch -= batch.mean(axis=0)
        sketch.scale(1 - 1 / count).add_low_rank(batch / count, batch.T)
        if count in (1, 64):
            result = sketch.eigh()
            errors.append(subspace_angles(result.U, vectors[:, -3:]).max())
    assert errors[1] < errors[0] / 2  # an eighth is expected
    assert_allclose(result.eigenvalues, values[:-4:-1], rtol=3 / 64)


@pytest.mark.parametrize("size", [1e6, 1e60])
@pytest.mark.parametrize("n_rows", [200, 3000])
def test_an_outlier_without_weight_does_not_hide_the_noise(n_rows, size):
    rows, weights = normal(n_rows, 30), np.ones(n_rows)
    rows[7], weights[7] = size * np.eye(30)[0], 0
    model = StreamingKPCA(40, kernel="poly", n_random_features=64, random_state=0)
    with pytest.warns(ConvergenceWarning, match="near the noise"):
        model.set_params(gamma=0.1).fit(rows, sample_weight=weights)
    assert 0.1 < model.features_.approximation_error_ < 10
