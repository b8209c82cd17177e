"""Describing the machine, and laying results out as tables."""

import contextlib
import importlib.metadata
import os
import platform
import re
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

PACKAGES = (
    "scikit-learn numpy scipy dask dask-ml fbpca librla scikit-primate pyamg "
    "approx-chol"
)
HEADER = ["contender", "seconds", "runs", "extra MB", "ratio", "target", "accuracy"]


def environment() -> dict[str, str]:
    """Return the hardware and the versions that a run depends on."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, TypeError):
        cpuinfo = Path("/proc/cpuinfo").read_text()
        processor = re.search(r"model name\s*: (.*)", cpuinfo)[1]
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES.split():
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    blas = {
        f"{pool['internal_api']} {pool['version']} ({pool.get('architecture')}, "
        f"{pool['num_threads']} threads)"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    return {
        "hardware": f"{processor}, {os.cpu_count()} cores, {platform.system()}",
        "BLAS": "; ".join(sorted(blas)),
        "versions": ", ".join(versions),
    }


def table(result: dict[str, Any]) -> list[list[str]]:
    """Return a case's rows; a ratio is that contender's time over our first one's."""
    rows = []
    ours = next(iter(result["contenders"].values()))["seconds"]
    for label, row in result["contenders"].items():
        ratio, target = row["seconds"] / ours, ""
        if "target" in row:
            required, aim = row["target"]
            target = f"{required:.3g}x " + ("met" if ratio >= required else "MISSED")
            if aim is not None:
                target += f", aim {aim:.3g}x " + ("met" if ratio >= aim else "missed")
        extra = row["extra_bytes"]
        rows.append(
            [
                label,
                f"{row['seconds']:.3g}",
                str(row["runs"]),
                "n/a" if extra is None else f"{extra / 1e6:.0f}",
                f"{ratio:.3g}x",
                target,
                ", ".join(f"{k} {v:.4g}" for k, v in row["accuracy"].items()),
            ]
        )
    return rows


def as_text(name: str, result: dict[str, Any]) -> str:
    """Return a case as aligned plain text."""
    rows = [HEADER, *table(result)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    size = result["input_bytes"]
    title = f"{name}: {result['title']}" + (f" ({size / 1e6:.0f} MB)" if size else "")
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n  ".join([title, *lines])
