"""Beyond memory: a 4 GB file, and Dask arrays beside Dask's own algorithms."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import sklearn_rla

from .. import datasets
from ..harness import Contest, case
from .svd import fitted, svd_accuracy


@case("disk-4gb", "A memory map of 1,000,000 x 1,000 float32; memory is allocations")
def disk():
    exact, copies = 1 / np.arange(1.0, 1001), 50
    tile = datasets.with_spectrum(20_000, exact)
    coefficients = np.random.default_rng(0).standard_normal(1000)
    folder = tempfile.TemporaryDirectory()
    path = Path(folder.name) / "data.npy"
    X = np.lib.format.open_memmap(path, "w+", np.float32, (copies * 20_000, 1000))
    X.reshape(copies, *tile.shape)[:] = tile
    X.flush()
    X = np.load(path, mmap_mode="r")
    y = np.tile(X[:20_000] @ coefficients, copies)

    def accuracy(model, keep_alive=folder):
        if hasattr(model, "coef_"):
            return {"coefficient error": np.abs(model.coef_ - coefficients).max()}
        values = model.singular_values_ / copies**0.5
        return {"value error": np.abs(values / exact[:20] - 1).max()}

    def fit(estimator):
        return lambda: estimator.set_params(random_state=0).fit(X, y)

    estimators = [
        sklearn_rla.RandomizedSVD(20, center=True),
        sklearn_rla.SketchySVD(20, center=True),
        sklearn_rla.SketchPrecondLSQ(),
    ]
    ours = {type(estimator).__name__: fit(estimator) for estimator in estimators}
    return Contest(ours, {}, accuracy, input_bytes=X.nbytes, mapped=True)


def _chunked(X):
    import dask.array as da

    return da.from_array(X, chunks=(2500, -1), name=False).persist()


@case("dask-svd", "20,000 x 4,000 in 8 Dask chunks, spectrum 1/j, k=50, threads")
def dask_svd():
    import dask
    from dask.array.linalg import svd_compressed
    from dask_ml.decomposition import PCA

    exact = 1 / np.arange(1.0, 4001)
    X = datasets.with_spectrum(20_000, exact)
    chunks = _chunked(X)

    def compressed():
        return dask.compute(*svd_compressed(chunks, 50, n_power_iter=4, seed=0)[1:])

    def dask_ml():
        with warnings.catch_warnings(action="ignore"):
            peer = PCA(50, svd_solver="randomized", iterated_power=4, random_state=0)
            return fitted(peer, chunks)()

    ours = sklearn_rla.RandomizedSVD(50, random_state=0)
    return Contest(
        {"RandomizedSVD": fitted(ours, chunks)},
        {"svd_compressed": compressed, "dask-ml PCA": dask_ml},
        svd_accuracy(X, exact),
        {"svd_compressed": (2, None)},
        X.nbytes,
    )


@case("dask-rows", "The same Dask array, and ten copies of it stacked")
def dask_rows():
    import dask.array as da

    exact = 1 / np.arange(1.0, 4001)
    chunks = _chunked(datasets.with_spectrum(20_000, exact))

    def fit(copies):
        model = sklearn_rla.RandomizedSVD(50, random_state=0)
        stacked = da.concatenate([chunks] * copies).persist()
        return lambda: model.fit(stacked).singular_values_ / copies**0.5

    return Contest(
        {"20,000 rows": fit(1), "200,000 rows": fit(10)},
        {},
        lambda values: {"value error": np.abs(values / exact[:50] - 1).max()},
    )
