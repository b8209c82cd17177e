"""Every estimator on Dask collections, with a scheduler in this process."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from tests.estimators.catalog import DEFAULTS, VARIANTS, assert_close, data, output

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

X, y = data(300)
ROWS = (110, 0, 1, 189)


def _unknown_lengths(array):
    padded = da.from_array(np.repeat(array, 2, axis=0), chunks=(250, *array.shape[1:]))
    return padded[da.arange(len(padded), chunks=250) % 2 == 0]


def _frame(array):
    if array.ndim == 1:
        return dd.from_pandas(pd.Series(array), npartitions=2)
    return dd.from_pandas(pd.DataFrame(array, columns=list("abcdefgh")), npartitions=3)


def _chunks(array, columns=-1):
    return da.from_array(array, chunks=(ROWS, columns) if array.ndim == 2 else 77)


def _sparse_chunks(array, columns=-1):
    chunked = _chunks(array, columns)
    return chunked.map_blocks(sparse.csr_array) if array.ndim == 2 else array


COLLECTIONS = {
    "chunked columns": lambda array: _chunks(array, 3),
    "sparse": _sparse_chunks,
    "sparse, chunked columns": lambda array: _sparse_chunks(array, 5),
    "unknown lengths": _unknown_lengths,
    "frame": _frame,
}


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("The result should have been lazy.")


@pytest.mark.parametrize("estimator", VARIANTS, ids=repr)
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_dask_gives_the_model_that_memory_gives(estimator, method):
    weights = {}
    if has_fit_parameter(estimator, "sample_weight"):
        weights["sample_weight"] = np.arange(len(X)) % 3 / 2
    expected = output(getattr(clone(estimator), method)(X, y, **weights), X)
    lazy = {name: _chunks(values) for name, values in weights.items()}
    model = getattr(clone(estimator), method)(_chunks(X), _chunks(y), **lazy)
    assert b"dask" not in pickle.dumps(model)
    assert_close(output(model, X), expected, 1e-4)


@pytest.mark.parametrize("estimator", DEFAULTS, ids=repr)
@pytest.mark.parametrize("form", COLLECTIONS)
def test_every_collection_is_fitted_and_transformed_lazily(estimator, form):
    collection, targets = COLLECTIONS[form](X), COLLECTIONS[form](y)
    model = clone(estimator).fit(collection, targets)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = output(model, collection)
        inverts = getattr(
            model, "fit_inverse_transform", hasattr(model, "inverse_transform")
        )
        if inverts and form == "frame":
            assert dask.is_dask_collection(model.inverse_transform(lazy))
    assert_close(lazy.compute(), output(clone(estimator).fit(X, y), X), 1e-4)
    assert hasattr(model, "feature_names_in_") == (form == "frame")


@pytest.mark.parametrize("estimator", DEFAULTS, ids=repr)
def test_a_nan_is_reported_also_by_a_lazy_result(estimator):
    spoiled = X.copy()
    spoiled[200, 3] = np.nan
    with pytest.raises(ValueError, match="X contains NaN"):
        clone(estimator).fit(_chunks(spoiled), y)
    lazy = output(clone(estimator).fit(X, y), _chunks(spoiled))
    with pytest.raises(ValueError, match="X contains NaN"):
        lazy.compute()
