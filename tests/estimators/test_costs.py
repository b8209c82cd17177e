"""The table of passes, bytes and memory in ``doc/guide/scale.rst``, measured."""

import pickle
import tracemalloc

import numpy as np
import pytest

import sklearn_rla as rla
from tests.matrices import normal, with_spectrum

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

n, k, m, D = 700, 10, 100, 1024
CHUNK = with_spectrum(1500, n, 1 / np.arange(1, 101)) + 1e-5 * normal(1500, n)
KERNEL = {"n_landmarks": m, "gamma": 100}
# For t iterations: the passes, and the numbers in the largest result and in all.
COSTS = [
    (
        rla.RandomizedSVD(k, solver="krylov"),
        lambda t: (t + 2, n * 64, n * (2 + (t + 1) * 64)),
    ),
    (
        rla.RandomizedSVD(k, solver="subspace"),
        lambda t: (t + 2, n * 20, n * (2 + (t + 1) * 20)),
    ),
    (rla.RandomizedSVD(k, solver="gram"), lambda t: (2, n * n, n * (n + 2))),
    (rla.SketchySVD(k), lambda t: (1, n * 170, n * 170)),
    (rla.RandomizedID(k), lambda t: (2, n * 76, n * 86)),
    (rla.SketchPrecondLSQ(), lambda t: (t, n * (n + 3), n * (n + 2 + t))),
    (rla.NystromKPCA(k, **KERNEL), lambda t: (2, n * 4096, n * 4096 + m * m)),
    (rla.NystromKernelRidge(**KERNEL), lambda t: (2, n * 4096, n * 4096 + m * m)),
    (rla.RandomFeatures(), lambda t: (1, n * 256, n * 256)),
    (rla.StreamingKPCA(k, gamma=10), lambda t: (1, *[D * 170 + n * 256] * 2)),
    (rla.SketchProjection(k), lambda t: (1, 0, 0)),
]


@pytest.mark.parametrize(
    ("estimator", "formulas"), COSTS, ids=[repr(c[0]) for c in COSTS]
)
def test_a_fit_costs_what_the_manual_says(estimator, formulas):
    reads, received = [], []

    def read(chunk):
        reads.append(len(chunk))
        return chunk

    def scheduler(graph, keys, **options):
        result = dask.get(graph, keys, **options)
        buffers = []
        header = pickle.dumps(result, protocol=5, buffer_callback=buffers.append)
        received.append(len(header) + sum(buffer.raw().nbytes for buffer in buffers))
        return result

    X = da.concatenate([da.from_array(CHUNK, -1, name=False)] * 4)
    X, y = X.map_blocks(read, meta=CHUNK[:0]), np.tile(CHUNK[:, 0], 4)
    tracemalloc.start()
    with dask.config.set(scheduler=scheduler):
        estimator.set_params(random_state=0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    passes, largest, total = formulas(getattr(estimator, "n_iter_", None))
    assert sum(reads) == passes * len(X)
    assert max(received) == pytest.approx(8 * largest, rel=0.05, abs=1000)
    assert sum(received) == pytest.approx(8 * total, rel=0.05, abs=1000)
    assert peak < 16 * 8 * largest + 2 * 2**21  # two blocks of rows
