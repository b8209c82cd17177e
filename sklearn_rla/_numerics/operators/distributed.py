"""Dask collections. This module is imported only when the input is one."""

import asyncio
import functools
import threading
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from scipy import sparse

from ..dtypes import Array, Matrix, working_dtype
from ..progress import SILENT, Progress
from ..threads import as_worker
from .base import Operator
from .block import Block, check_finite
from .local import DenseOperator, SparseOperator

T = TypeVar("T")

_FAN_IN = 8
#: Inner tasks of the shuffles that emit rows as they arrive: on disk, and peer to peer.
_SHUFFLE_STEPS = ("zpartd-", "shuffle-transfer-", "hash-join-transfer-")
_config_lock = threading.Lock()  # Dask's configuration is shared by all threads


def as_dask_array(collection: Any, name: str) -> Any:
    """Return a Dask array, DataFrame or Series as an array chunked by rows alone."""
    if not isinstance(collection, da.Array):
        return _frame_as_array(collection, name)
    if collection.ndim != 2:
        return collection
    if np.isnan(collection.shape[1]):
        widths = _compute(*(c.shape[1] for c in collection.to_delayed()[0]))
        collection = _with_chunks(collection, (collection.chunks[0], widths))
    if collection.numblocks[1] == 1:
        return collection
    kind = sparse.csr_array if _is_sparse(collection) else np.empty
    return da.blockwise(
        functools.partial(_join_columns, name=name),
        "ik",
        collection,
        "ij",
        new_axes={"k": collection.shape[1]},
        meta=kind((0, 0), dtype=collection.dtype),
    )


def _frame_as_array(frame: Any, name: str) -> Any:
    columns = frame.columns if frame.ndim == 2 else None
    dtypes = frame.dtypes.items() if frame.ndim == 2 else [(frame.name, frame.dtype)]
    plain = []
    for column, dtype in dtypes:
        plain.append(getattr(dtype, "numpy_dtype", dtype))
        if not (isinstance(plain[-1], np.dtype) and plain[-1].kind in "biuf"):
            raise TypeError(
                f"Expected numeric columns in {name}, but {column!r} has dtype {dtype}."
            )
    dtype = working_dtype(np.result_type(bool, *plain))
    meta = np.empty((0,) if columns is None else (0, len(columns)), dtype)
    # Dask would merge partitions by how many columns are read. X and y would then
    # be partitioned differently, and a sort or join would order their rows apart.
    with _config_lock, dask.config.set({"optimization.tune.active": False}):
        convert = functools.partial(_partition_values, columns, dtype)
        return frame.map_partitions(convert, meta=meta)


def _partition_values(columns: Any, dtype: np.dtype, partition: Any) -> Array:
    if columns is not None and not partition.columns.equals(columns):
        partition = partition[columns]  # files may order their columns differently
    # Missing values of nullable columns become NaN, and are reported as such.
    return partition.astype(dtype).to_numpy()


def _is_sparse(array: Any) -> bool:
    meta = meta_from_array(array)
    return sparse.issparse(meta) or hasattr(meta, "to_scipy_sparse")


def _with_chunks(array: Any, chunks: tuple) -> Any:
    return da.Array(array.dask, array.name, chunks, meta=meta_from_array(array))


def _unwrapped(chunk: Any, name: str) -> Matrix:
    """Return a chunk as a dense or SciPy-sparse array."""
    if np.ma.isMaskedArray(chunk) and np.ma.is_masked(chunk):
        raise ValueError(f"Input {name} has masked entries. Remove or impute them.")
    if hasattr(chunk, "to_scipy_sparse"):  # the ``sparse`` package
        return chunk.to_scipy_sparse() if chunk.ndim == 2 else chunk.todense()
    return chunk if sparse.issparse(chunk) else np.asarray(chunk)


def _checked_chunk(chunk: Any, shape: tuple, dtype: np.dtype, name: str) -> Matrix:
    """Return a chunk that is what its array declares; Dask never compares them."""
    chunk = _unwrapped(chunk, name)
    if chunk.ndim != len(shape) or not all(
        size == found or np.isnan(size)
        for size, found in zip(shape, chunk.shape, strict=True)
    ):
        raise ValueError(
            f"A chunk of {name} has shape {chunk.shape}, but the Dask array declares "
            f"{shape}. Give the true chunks to the call that made it, such as "
            "map_blocks."
        )
    if chunk.dtype == dtype or not chunk.shape[0]:
        return chunk
    working = working_dtype(dtype)
    if not any(
        np.can_cast(d, working) for d in (chunk.dtype, working_dtype(chunk.dtype))
    ):
        raise ValueError(
            f"A chunk of {name} has dtype {chunk.dtype}, but the Dask array declares "
            f"{dtype}. Give the true dtype or meta to the call that made it."
        )
    return chunk


def _with_known_rows(array: Any) -> Any:
    """Return the array with its chunk lengths known, at the cost of a pass if not."""
    if not np.isnan(array.shape[0]):
        return array
    lengths = _compute(*(c.shape[0] for c in array.to_delayed().ravel()))
    return _with_chunks(array, (lengths, *array.chunks[1:]))


def scan(array: Any, name: str) -> tuple[Any, float, float]:
    """Count and check dense real values, in one pass.

    Return them as floats with known chunk lengths, and their least and greatest.
    """
    found = _compute(
        *(
            dask.delayed(_scan_chunk)(
                chunk, (rows, *array.shape[1:]), array.dtype, name
            )
            for chunk, rows in zip(
                array.to_delayed().ravel(), array.chunks[0], strict=True
            )
        )
    )
    lengths, lows, highs = zip(*found, strict=True)
    array = _with_chunks(array, (lengths, *array.chunks[1:]))
    return array.astype(working_dtype(array.dtype)), min(lows), max(highs)


def _scan_chunk(
    chunk: Any, shape: tuple, dtype: np.dtype, name: str
) -> tuple[int, float, float]:
    chunk = _checked_chunk(chunk, shape, dtype, name)
    if sparse.issparse(chunk):
        raise TypeError(f"{name} must be dense; convert its chunks with .toarray().")
    if not chunk.size:
        return len(chunk), np.inf, -np.inf
    check_finite(chunk, name)
    return len(chunk), float(chunk.min()), float(chunk.max())


def load(array: Any) -> Any:
    """Return a Dask array in memory."""
    return _compute(array)[0]


def is_shuffled(array: Any) -> bool:
    """Tell whether the rows may come in another order each time they are computed."""
    layers = (layer for layer in array.dask.layers.values() if layer.is_materialized())
    names = {
        key[0] if isinstance(key, tuple) else key for layer in layers for key in layer
    }
    return any(step in str(name) for name in names for step in _SHUFFLE_STEPS)


def _compute(*results: Any) -> tuple[Any, ...]:
    """Compute on the active scheduler, apart from the computations on either side.

    A client releases finished tasks from its event loop, and the next graph can
    overtake that message. The cluster then meets keys that it still holds, fused in
    another way, and fails or hangs. A turn of the loop keeps the messages in order.
    """
    client = getattr(get_scheduler(), "__self__", None)
    if client is None or not hasattr(client, "sync"):
        return dask.compute(*results)
    client.sync(asyncio.sleep, 0)
    values = dask.compute(*results)
    client.sync(asyncio.sleep, 0)
    return values


class DaskOperator(Operator):
    """One task for each chunk of rows, joined by a tree on the active scheduler.

    A task makes an ordinary local pass over its chunk. Blocks carry their position
    in the whole matrix, so a retried or moved task gives the same result.
    """

    in_memory = False
    is_distributed = True

    def __init__(self, array: Any, n_jobs: int | None, name: str) -> None:
        # Shared with copies in other precisions, so that rows are counted once.
        self._source = {"array": array}
        self._name = name
        self._unchecked = True
        self.dtype = working_dtype(array.dtype)
        self.n_jobs = n_jobs
        if _is_sparse(array):
            self.density = 0.01  # nominal: choosing a method is not worth a pass

    @property
    def _array(self) -> Any:
        """The array with known chunk lengths."""
        self._source["array"] = array = _with_known_rows(self._source["array"])
        if array.shape[0] == 0:
            raise ValueError(f"Input {self._name} has no rows; at least 1 is required.")
        return array

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return int(self._array.shape[0]), int(self._array.shape[1])

    @property
    def n_cols(self) -> int:
        return int(self._source["array"].shape[1])

    @property
    def is_resident(self) -> bool:
        """True if the graph holds only data or futures, as after ``persist``."""
        layers = self._source["array"].dask.layers.values()
        return all(
            layer.is_materialized() and not any(map(dask.istask, layer.values()))
            for layer in layers
        )

    @property
    def is_shuffled(self) -> bool:
        return is_shuffled(self._source["array"])

    def _chunk_tasks(
        self, array: Any, visit: Callable[..., Any], aligned: tuple[Any, ...]
    ) -> tuple[dict[Any, Any], list[tuple], list[Any]]:
        """Return a graph holding ``visit``, a task for each chunk, and their inputs."""
        lengths = array.chunks[0]
        starts = np.nan_to_num(np.cumsum([0, *lengths])).astype(int).tolist()
        arrays = [array, *(_chunked_like(a, lengths) for a in aligned)]
        # One node holds the function and what it captured, so it is sent once.
        key = f"pass-{uuid.uuid4().hex}"
        visitor = _Visitor(visit, array, self.dtype, self._name, self._unchecked)
        tasks = [
            (
                _Visitor.visit,
                key,
                starts[i],
                lengths[i],
                *(a if a is None else (a.name, i, *[0] * (a.ndim - 1)) for a in arrays),
            )
            for i in range(len(lengths))
        ]
        return {key: visitor}, tasks, [a for a in arrays if a is not None]

    def reduce_blocks(
        self,
        func: Callable[..., T],
        combine: Callable[[T, T], T],
        *aligned: Any,
        block_rows: int | None = None,
        progress: Progress = SILENT,
    ) -> T:
        array = self._array
        visit = functools.partial(_reduce_chunk, func, combine, block_rows)
        graph, tasks, inputs = self._chunk_tasks(array, visit, aligned)
        tasks = [t for t, length in zip(tasks, array.chunks[0], strict=True) if length]
        name, join = f"reduce-{uuid.uuid4().hex}", functools.partial(_join, combine)
        while len(tasks) > 1:
            keys = [(f"{name}-partial", len(graph) + i) for i in range(len(tasks))]
            graph.update(zip(keys, tasks, strict=True))
            tasks = [
                (join, *keys[i : i + _FAN_IN]) for i in range(0, len(keys), _FAN_IN)
            ]
        graph[name] = tasks[0]
        layers = HighLevelGraph.from_collections(name, graph, dependencies=inputs)
        (result,) = _compute(Delayed(name, layers))
        self._unchecked = False
        progress.update(self.shape[0])
        return result

    def map_blocks(
        self,
        func: Callable[..., Matrix],
        *aligned: Any,
        like: Matrix,
        block_rows: int | None = None,
        progress: Progress = SILENT,
    ) -> Matrix:
        # Without aligned arrays nothing is computed, not even unknown lengths;
        # ``block.start`` is then 0 in every chunk that follows an unknown one.
        needs_lengths = any(a is not None for a in aligned)
        array = self._array if needs_lengths else self._source["array"]
        visit = functools.partial(_map_chunk, func, like, block_rows)
        graph, tasks, inputs = self._chunk_tasks(array, visit, aligned)
        name = f"map-{uuid.uuid4().hex}"
        graph.update(
            {(name, i, *[0] * (like.ndim - 1)): t for i, t in enumerate(tasks)}
        )
        layers = HighLevelGraph.from_collections(name, graph, dependencies=inputs)
        chunks = (array.chunks[0], *((size,) for size in like.shape[1:]))
        return da.Array(layers, name, chunks, meta=like)

    def validate(self) -> None:
        if self._unchecked:
            super().validate()


class _Visitor:
    """What a worker needs to treat its chunk as a local operator."""

    def __init__(
        self,
        func: Callable[..., Any],
        array: Any,
        dtype: np.dtype,
        name: str,
        unchecked: bool,
    ) -> None:
        self._func, self._dtype = func, dtype
        self._n_cols, self._declared = array.shape[1], array.dtype
        self._name, self._check_as = name, name if unchecked else None

    def visit(self, start: int, length: float, chunk: Matrix, *pieces: Any) -> Any:
        chunk = _checked_chunk(
            chunk, (length, self._n_cols), self._declared, self._name
        )
        if chunk.shape[0] == 0:
            return self._func(None, start, *pieces)
        kind = SparseOperator if sparse.issparse(chunk) else DenseOperator
        with as_worker():
            return self._func(
                kind(chunk, 1, self._check_as).astype(self._dtype), start, *pieces
            )


def _from_row(start: int, func: Callable[..., T]) -> Callable[..., T]:
    return lambda block, *pieces: func(Block(block.data, block.start + start), *pieces)


def _reduce_chunk(
    func: Callable[..., T],
    combine: Callable[[T, T], T],
    block_rows: int | None,
    chunk: Operator,
    start: int,
    *pieces: Any,
) -> T:
    moved = _from_row(start, func)
    return chunk.reduce_blocks(moved, combine, *pieces, block_rows=block_rows)


def _map_chunk(
    func: Callable[..., Matrix],
    like: Matrix,
    block_rows: int | None,
    chunk: Operator | None,
    start: int,
    *pieces: Any,
) -> Matrix:
    if chunk is None:
        return like
    moved = _from_row(start, func)
    return chunk.map_blocks(moved, *pieces, like=like, block_rows=block_rows)


def _join(combine: Callable[[T, T], T], *results: T) -> T:
    with as_worker():
        return functools.reduce(combine, results)


def _join_columns(chunks: list[Matrix], name: str) -> Matrix:
    chunks = [_unwrapped(chunk, name) for chunk in chunks]
    if any(sparse.issparse(chunk) for chunk in chunks):
        return sparse.hstack(chunks, format="csr")
    return np.hstack(chunks)


def _chunked_like(aligned: Array | None, lengths: tuple[int, ...]) -> Any:
    if aligned is None:
        return None
    chunks = (lengths, *((size,) for size in aligned.shape[1:]))
    if isinstance(aligned, da.Array):
        return aligned.rechunk(chunks)
    return da.from_array(aligned, chunks=chunks, name=False)
