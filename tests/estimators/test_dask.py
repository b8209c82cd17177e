"""Every estimator on Dask collections, with a scheduler in this process."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import has_fit_parameter

from sklearn_rla import NystromKernelRidge, RandomizedSVD, SketchPrecondLSQ
from sklearn_rla._numerics.operators import as_operator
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


@pytest.mark.parametrize(
    ("change", "declared", "message"),
    [
        (lambda c: c[:50], "f8", r"shape \(50, 8\), but .* declares \(100, 8\)"),
        (lambda c: c[:, :5], "f8", r"shape \(100, 5\), but .* declares \(100, 8\)"),
        (lambda c: c[:, 0], "f8", r"shape \(100,\)"),
        (lambda c: c + 1e9, "f4", "dtype float64, but .* declares float32"),
        (lambda c: c * 1j, "f8", "dtype complex128, but .* declares float64"),
        (lambda c: np.ma.masked_greater(c, 1), "f8", "X has masked entries"),
    ],
)
def test_chunks_must_be_what_the_array_declares(change, declared, message):
    rows = da.from_array(X, (100, -1)).map_blocks(change, meta=X[:0].astype(declared))
    with pytest.raises(ValueError, match=message):
        RandomizedSVD(random_state=0).fit(rows)
    with pytest.raises(ValueError, match=message):
        RandomizedSVD(random_state=0).fit(X).transform(rows).compute()


def test_a_mask_survives_chunked_columns():
    with pytest.raises(ValueError, match="X has masked entries"):
        RandomizedSVD().fit(da.ma.masked_greater(_chunks(X, 3), 1))


@pytest.mark.parametrize("columns", [3, -1])
@pytest.mark.parametrize("kind", ["pandas", "sparse", "coo", "declared int"])
def test_chunks_that_lose_nothing_are_accepted(kind, columns):
    convert = {"pandas": pd.DataFrame, "coo": sparse.coo_matrix}.get(kind, np.copy)
    if kind == "sparse":
        convert = pytest.importorskip("sparse").COO.from_numpy
    meta = X[:0].astype(int if kind == "declared int" else float)
    rows = _chunks(X, columns).map_blocks(convert, meta=meta)
    assert_allclose(as_operator(rows).scatter(), X.T @ X, rtol=1e-12)


def test_sparse_chunks_count_as_sparse_however_they_are_cut():
    assert as_operator(_sparse_chunks(X, 5)).density < 1


def test_unknown_widths():
    rows = _chunks(X, 3)[:, da.arange(8, chunks=3) % 2 == 0]
    assert_allclose(as_operator(rows).toarray(), X[:, ::2], rtol=0)


def test_the_columns_of_partitions_are_matched_by_name():
    table = pd.DataFrame(X, columns=list("abcdefgh"))
    parts = [table[:100], table[100:].iloc[:, ::-1]]
    frame = dd.from_map(lambda i: parts[i], [0, 1], meta=table[:0])
    assert_allclose(as_operator(frame).toarray(), X, rtol=0)


def test_frames_of_mixed_and_nullable_columns():
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1] > 0, "c": np.arange(len(X))})
    table = table.astype({"a": "Float64", "b": "boolean", "c": "Int16"})
    frame = dd.from_pandas(table, npartitions=3)
    assert_allclose(as_operator(frame).toarray(), table.to_numpy(float), rtol=0)
    with pytest.raises(ValueError, match="X contains NaN"):
        RandomizedSVD().fit(frame.assign(c=frame.c.where(frame.c != 200)))
    with pytest.raises(TypeError, match="in X, but 'd' has dtype"):
        RandomizedSVD().fit(frame.assign(d="text"))
    with pytest.raises(ValueError, match=r"2-dimensional, got shape \(nan,\)"):
        RandomizedSVD().fit(frame.a)
    with pytest.raises(ValueError, match="X is empty"):
        RandomizedSVD().fit(frame[[]])


def test_a_join_orders_the_rows_of_X_and_y_alike(tmp_path):
    pytest.importorskip("pyarrow")
    table = pd.DataFrame(X).add_prefix("x").assign(y=y, key=np.arange(len(y)) % 7)
    table.to_parquet(tmp_path / "table", row_group_size=30)
    stored = dd.read_parquet(tmp_path / "table", split_row_groups=True)
    keys = dd.from_pandas(pd.DataFrame({"key": range(7)}), npartitions=1)
    joined = keys.merge(stored, on="key")
    model = SketchPrecondLSQ(random_state=0).fit(joined[list(table)[:-2]], joined.y)
    assert_allclose(model.coef_, clone(model).fit(X, y).coef_, rtol=1e-10)


@pytest.mark.parametrize(
    "shuffle",
    [
        lambda frame: frame.set_index("key", shuffle_method="disk"),
        lambda frame: frame.sort_values("key", shuffle_method="disk"),
        lambda frame: frame.merge(
            dd.from_pandas(pd.DataFrame({"key": range(7)}), npartitions=3),
            on="key",
            broadcast=False,
            shuffle_method="disk",
        ),
    ],
    ids=["set_index", "sort_values", "merge"],
)
def test_shuffled_rows_are_paired_only_once_persisted(shuffle):
    table = pd.DataFrame(X).add_prefix("x").assign(y=y, key=np.arange(len(y)) % 7)
    frame, names = shuffle(dd.from_pandas(table, npartitions=4)), list(table)[:-2]
    model, svd = SketchPrecondLSQ(random_state=0), RandomizedSVD(random_state=0)
    for rows, targets in [(frame[names], frame.y), (frame[names], y), (X, frame.y)]:
        for estimator in (model, make_pipeline(svd, model)):
            with pytest.raises(ValueError, match="X and y cannot be paired"):
                estimator.fit(rows, targets)
    with pytest.raises(ValueError, match="X and sample_weight cannot be paired"):
        svd.fit(frame[names], sample_weight=y**2)
    expected = clone(svd).fit(X, sample_weight=2).components_
    assert_close(svd.fit(frame[names], sample_weight=2).components_, expected, 1e-10)
    kept = frame.persist()
    expected = clone(model).fit(X, y).coef_
    assert_allclose(model.fit(kept[names], kept.y).coef_, expected, rtol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, _chunks])
@pytest.mark.parametrize(
    ("targets", "weights", "message"),
    [
        (_unknown_lengths(y[1:]), None, "X has 300 rows, but y has 299"),
        (_chunks(y * 1j), None, "Complex data"),
        (_chunks(np.where(y > 1, np.nan, y)), None, "y contains NaN"),
        (np.ma.masked_greater(y, 1), None, "y has masked entries"),
        (da.ma.masked_greater(_chunks(y), 1), None, "y has masked entries"),
        (_sparse_chunks(X), None, "y must be dense"),
        (da.ones((300, 2, 2)), None, "y must be 1-D or 2-D"),
        (y, da.ones(()), "sample_weight must be 1-D"),
        (y, _chunks(np.arange(300.0)[::-1] - 1), "Negative"),
        (y, da.zeros(300, chunks=((100, 0, 200),)), "one non-zero weight"),
    ],
)
def test_bad_targets_and_weights(form, targets, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SketchPrecondLSQ().fit(form(X), targets, sample_weight=weights)


@pytest.mark.parametrize("on_disk", [False, True])
def test_targets_and_weights_are_checked_in_one_pass_each(on_disk, tmp_path):
    rows, targets = data(20_000)
    np.save(tmp_path / "rows.npy", rows)
    reads = []

    def counted(values, name):
        read = dask.delayed(lambda: reads.append(name) or values)()
        return da.from_delayed(read, (np.nan, *values.shape[1:]), dtype=values.dtype)

    stored = np.load(tmp_path / "rows.npy", mmap_mode="r")
    SketchPrecondLSQ(random_state=0).fit(
        stored if on_disk else counted(rows, "X"),
        counted(targets, "y"),
        counted(targets**2, "weights"),
    )
    # X is read once to be counted, and y and the weights once to be checked.
    assert reads.count("y") == reads.count("weights") == max(reads.count("X"), 1)


@pytest.mark.parametrize("kind", [SketchPrecondLSQ, NystromKernelRidge])
@pytest.mark.parametrize("form", COLLECTIONS)
@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_score_is_r2(kind, form, offset):
    lazy, targets, weights = COLLECTIONS[form], y + offset, np.arange(300) % 3
    local = pd.DataFrame(X, columns=list("abcdefgh")) if form == "frame" else X
    model = kind(random_state=0).fit(local[:20], targets[:20])
    predictions = model.predict(local)
    expected = r2_score(targets, predictions)
    for given in [(lazy(X), lazy(targets)), (lazy(X), targets), (local, lazy(targets))]:
        assert model.score(*given) == pytest.approx(expected, abs=1e-7)
    weighted = model.score(lazy(X), lazy(targets), lazy(weights))
    expected = r2_score(targets, predictions, sample_weight=weights)
    assert weighted == pytest.approx(expected, abs=1e-7)


def test_score_of_several_constant_or_too_few_targets():
    targets = np.c_[y, np.zeros(300), np.zeros(300)]
    model = SketchPrecondLSQ().fit(X, targets)
    targets[:, 2] = 1
    expected = r2_score(targets, model.predict(X))
    assert model.score(_chunks(X), _chunks(targets)) == pytest.approx(expected)
    with pytest.raises(ValueError, match="y has 1 targets, but 3"):
        model.score(_chunks(X), y)
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(model.score(_chunks(X)[:1], _chunks(targets)[:1]))


@pytest.mark.parametrize("form", ["unknown lengths", "sparse"])
def test_score_of_a_pca(form):
    model = RandomizedSVD(center=True).fit(X)
    assert model.score(COLLECTIONS[form](X)) == pytest.approx(model.score(X))
