"""Laying results out as tables."""

from typing import Any

HEADER = ["contender", "seconds", "runs", "extra MB", "ratio", "target", "accuracy"]


def table(result: dict[str, Any]) -> list[list[str]]:
    """Return a case's rows; a ratio is that contender's time over our first one's."""
    rows = []
    ours = next(iter(result["contenders"].values()))["seconds"]
    for label, row in result["contenders"].items():
        ratio, target = row["seconds"] / ours, ""
        if "target" in row:
            required, aim = row["target"]
            target = ", ".join(
                f"{name} {goal:.3g}x " + ("met" if ratio >= goal else "missed")
                for name, goal in (("need", required), ("aim", aim))
                if goal
            )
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


def utilization(result: dict[str, Any]) -> str:
    """Return a sentence on the share of the machine that our run used, if counted."""
    if "shares" not in result:
        return ""
    rate = {name: value / 1e9 for name, value in result["rates"].items()}
    gemm, memory = result["shares"].values()
    return (
        f"Share of the machine: {gemm:.0%} of its GEMM rate ({rate['double']:.0f} "
        f"GFLOP/s in float64, {rate['single']:.0f} in float32), {memory:.0%} of its "
        f"memory bandwidth ({rate['bytes']:.0f} GB/s)."
    )


def as_text(name: str, result: dict[str, Any]) -> str:
    """Return a case as aligned plain text."""
    rows = [HEADER, *table(result)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    size = result["input_bytes"]
    title = f"{name}: {result['title']}" + (f" ({size / 1e6:.0f} MB)" if size else "")
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n  ".join([title, *lines, utilization(result)]).rstrip()
