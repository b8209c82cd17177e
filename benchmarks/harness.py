"""Running contenders side by side: time, peak memory and accuracy."""

import contextlib
import ctypes
import gc
import re
import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .machine import rates


class Unavailable(Exception):
    """A case cannot run here; the message says what to install."""


@dataclass(frozen=True)
class Work:
    """The leading terms of a run: flops in each precision, and bytes of data moved."""

    double_flops: float = 0.0
    single_flops: float = 0.0
    n_bytes: float = 0.0


@dataclass(frozen=True)
class Contest:
    """The contenders of one case, each a function of no arguments.

    ``accuracy`` maps what a contender returns to named figures, outside the timing.
    ``targets`` maps a peer to the speed-ups (required, aimed for) that the first of
    ``ours`` has to show over it; the key "fastest" stands for the fastest peer.
    ``work`` counts what the first of ``ours`` did, for comparison with the machine's
    rates. ``mapped`` counts allocations, not resident memory, which includes files.
    """

    ours: dict[str, Callable[[], Any]]
    peers: dict[str, Callable[[], Any]]
    accuracy: Callable[[Any], dict[str, float]]
    targets: dict[str, tuple[float, float | None]] = field(default_factory=dict)
    input_bytes: int | None = None
    work: Callable[[], Work] | None = None
    mapped: bool = False


CASES: dict[str, tuple[str, Callable[[], Contest]]] = {}


def case(name: str, title: str) -> Callable:
    """Register a function that builds the data and returns a ``Contest``."""

    def register(build: Callable[[], Contest]) -> Callable[[], Contest]:
        CASES[name] = (title, build)
        return build

    return register


def _resident_bytes(key: str) -> int:
    found = re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(found[1])


def _reset_peak_memory() -> int | None:
    """Return the resident size after resetting its peak; None unless on Linux."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        return _resident_bytes("VmRSS")
    return None


def _measure(run: Callable[[], Any], mapped: bool) -> tuple[Any, float, int | None]:
    time.sleep(0.1)  # let the previous contender's BLAS threads stop spinning
    before = _reset_peak_memory()
    if mapped:
        tracemalloc.start()
    start = time.perf_counter()
    result = run()
    seconds = time.perf_counter() - start
    extra = None if before is None else _resident_bytes("VmHWM") - before
    if mapped:
        extra = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    calls = 1
    if seconds < 0.02:  # too short to time once
        calls, start = int(0.1 / seconds) + 1, time.perf_counter()
        for _ in range(calls):
            run()
        seconds = time.perf_counter() - start
    return result, seconds / calls, extra


def run_case(
    name: str, repeats: int, budget: float, with_peers: bool = True
) -> dict[str, Any]:
    """Run the contenders in turn, ``repeats`` times or for ``budget`` seconds each."""
    title, build = CASES[name]
    contest = build()
    contenders = {**contest.ours, **(contest.peers if with_peers else {})}
    times: dict[str, list[float]] = {label: [] for label in contenders}
    rows: dict[str, dict[str, Any]] = {}
    for _ in range(repeats):
        for label, run in contenders.items():
            if sum(times[label]) > budget:
                continue
            result, seconds, extra = _measure(run, contest.mapped)
            times[label].append(seconds)
            if label not in rows:
                figures = contest.accuracy(result)
                rows[label] = {
                    "ours": label in contest.ours,
                    "extra_bytes": extra,
                    "accuracy": {key: float(value) for key, value in figures.items()},
                }
            elif extra is not None:
                rows[label]["extra_bytes"] = max(rows[label]["extra_bytes"], extra)
            del result
    for label, row in rows.items():
        row.update(seconds=statistics.median(times[label]), runs=len(times[label]))
    peers = [label for label, row in rows.items() if not row["ours"]]
    for label, target in contest.targets.items() if peers else ():
        if label == "fastest":
            label = min(peers, key=lambda peer: rows[peer]["seconds"])
        rows[label]["target"] = target
    result = {"title": title, "input_bytes": contest.input_bytes, "contenders": rows}
    if contest.work is not None:
        work, rate = contest.work(), rates()
        seconds = next(iter(rows.values()))["seconds"]
        arithmetic = (
            work.double_flops / rate["double"] + work.single_flops / rate["single"]
        )
        result["rates"] = rate
        result["shares"] = {
            "GEMM rate": arithmetic / seconds,
            "memory bandwidth": work.n_bytes / rate["bytes"] / seconds,
        }
    return result
