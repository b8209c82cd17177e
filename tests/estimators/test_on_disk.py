"""Every estimator on memory maps, h5py datasets and zarr arrays."""

import tracemalloc

import numpy as np
import pytest
from sklearn.base import clone

from sklearn_rla.linalg import randomized_svd
from tests.estimators.catalog import DEFAULTS, VARIANTS, assert_close, data, output
from tests.matrices import normal

X, y = data(700)
X = np.round(8 * X)


def memory_map(array, folder):
    np.save(folder / "data.npy", array)
    return np.load(folder / "data.npy", mmap_mode="r")


def hdf5(array, folder):
    file = pytest.importorskip("h5py").File(folder / "data.h5", "w")
    return file.create_dataset("X", data=array, chunks=(90, 5), compression="lzf")


def zarr_array(array, folder):
    zarr = pytest.importorskip("zarr")
    stored = zarr.open(
        folder / "data", mode="w", shape=array.shape, dtype=array.dtype, chunks=(300, 5)
    )
    stored[:] = array
    return stored


@pytest.mark.parametrize("estimator", VARIANTS, ids=repr)
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_file_gives_the_model_that_memory_gives(estimator, method, tmp_path):
    stored = memory_map(X, tmp_path)
    expected = output(getattr(clone(estimator), method)(X, y), X)
    model = getattr(clone(estimator), method)(stored, y)
    assert_close(output(model, stored), expected, 1e-4)


@pytest.mark.parametrize("estimator", DEFAULTS, ids=repr)
@pytest.mark.parametrize(
    ("store", "dtype"), [(memory_map, "f2"), (hdf5, ">i2"), (zarr_array, "i1")]
)
def test_formats_and_dtypes(estimator, store, dtype, tmp_path):
    stored = store(X.astype(dtype), tmp_path)
    expected = output(clone(estimator).fit(X, y), X)
    assert_close(output(clone(estimator).fit(stored, y), stored), expected, 1e-4)


@pytest.mark.parametrize("estimator", DEFAULTS, ids=repr)
def test_a_nan_in_the_last_block_is_reported(estimator, tmp_path):
    spoiled, targets = data(9000)
    spoiled[-1, 0] = np.nan
    stored = memory_map(spoiled, tmp_path)
    with pytest.raises(ValueError, match="X contains NaN"):
        clone(estimator).fit(stored, targets)
    with pytest.raises(ValueError, match="X contains NaN"):
        output(clone(estimator).fit(X, y), stored)


@pytest.mark.parametrize("estimator", DEFAULTS, ids=repr)
def test_memory_does_not_grow_with_the_file(estimator, tmp_path_factory):
    small = {"n_landmarks": 10, "n_features": 16, "n_random_features": 16, "n_jobs": 1}
    small = {k: v for k, v in small.items() if k in estimator.get_params()}
    if estimator.get_params().get("n_components") is not None:
        small["n_components"] = 2
    rows = (normal(50_000, 32) * 0.7 ** np.arange(32)).astype(np.float16)
    peaks = []
    for copies in (2, 6):
        stored = memory_map(np.tile(rows, (copies, 1)), tmp_path_factory.mktemp("file"))
        targets = stored[:, 0].astype(float)
        tracemalloc.start()
        output(clone(estimator).set_params(**small).fit(stored, targets), stored)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The output takes up to 16 bytes a row; the rows themselves have 64.
    assert peaks[1] - peaks[0] < 4 * len(rows) * 32


def test_a_mask_over_a_memory_map_is_not_ignored(tmp_path):
    masked = np.ma.array(memory_map(X, tmp_path), mask=X > 8)
    with pytest.raises(ValueError, match="masked entries"):
        randomized_svd(masked, 2)
