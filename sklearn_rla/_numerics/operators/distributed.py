"""Dask collections. This module is imported only when the input is one."""

import asyncio
import functools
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
from .block import Block
from .local import DenseOperator, SparseOperator

T = TypeVar("T")

_FAN_IN = 8


def as_dask_array(collection: Any) -> Any:
    """Return a Dask array, DataFrame or Series as an array chunked by rows alone."""
    if not isinstance(collection, da.Array):
        dtypes = collection.dtypes if collection.ndim == 2 else [collection.dtype]
        plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
        if not all(isinstance(d, np.dtype) and d.kind in "biuf" for d in plain):
            raise TypeError(f"Expected numeric columns, got dtypes {list(dtypes)}.")
        # Missing values of nullable columns become NaN, and are reported as such.
        dtype = working_dtype(np.result_type(*plain))
        return collection.astype(dtype).to_dask_array()
    if collection.ndim == 2 and np.isnan(collection.shape[1]):
        collection = collection.copy().compute_chunk_sizes()
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        return da.blockwise(
            _join_columns,
            "ik",
            collection,
            "ij",
            new_axes={"k": collection.shape[1]},
            meta=np.empty((0, 0), collection.dtype),
        )
    return collection


def with_known_rows(array: Any) -> Any:
    """Return the array with its chunk lengths known, at the cost of a pass if not."""
    if not np.isnan(array.shape[0]):
        return array
    lengths = _compute(*(c.shape[0] for c in array.to_delayed().ravel()))
    chunks = (tuple(lengths), *array.chunks[1:])
    return da.Array(array.dask, array.name, chunks, meta=meta_from_array(array))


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

    def __init__(self, collection: Any, n_jobs: int | None, name: str) -> None:
        # Shared with copies in other precisions, so that rows are counted once.
        self._source = {"array": as_dask_array(collection)}
        self._name = name
        self._unchecked = True
        self.dtype = working_dtype(self._source["array"].dtype)
        self.n_jobs = n_jobs
        if sparse.issparse(meta_from_array(self._source["array"])):
            self.density = (
                0.01  # nominal: it steers speed alone, and is not worth a pass
            )

    @property
    def _array(self) -> Any:
        """The array with known chunk lengths."""
        self._source["array"] = array = with_known_rows(self._source["array"])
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

    def _chunk_tasks(
        self, array: Any, visit: Callable[..., Any], aligned: tuple[Any, ...]
    ) -> tuple[dict[Any, Any], list[tuple], list[Any]]:
        """Return a graph holding ``visit``, a task for each chunk, and their inputs."""
        lengths = array.chunks[0]
        starts = np.nan_to_num(np.cumsum([0, *lengths])).astype(int).tolist()
        arrays = [array, *(_chunked_like(a, lengths) for a in aligned)]
        # One node holds the function and what it captured, so it is sent once.
        key = f"pass-{uuid.uuid4().hex}"
        visitor = _Visitor(visit, self.dtype, self._name, self._unchecked)
        tasks = [
            (
                _Visitor.visit,
                key,
                starts[i],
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
        self, func: Callable[..., Any], dtype: np.dtype, name: str, unchecked: bool
    ) -> None:
        self._func, self._dtype = func, dtype
        self._name = name if unchecked else None

    def visit(self, start: int, chunk: Matrix, *pieces: Any) -> Any:
        if chunk.shape[0] == 0:
            return self._func(None, start, *pieces)
        kind = SparseOperator if sparse.issparse(chunk) else DenseOperator
        with as_worker():
            return self._func(
                kind(chunk, 1, self._name).astype(self._dtype), start, *pieces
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


def _join_columns(chunks: list[Matrix]) -> Matrix:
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
