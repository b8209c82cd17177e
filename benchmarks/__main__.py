"""Time sklearn_rla beside its peers, interleaved in one run, accuracy next to time."""

import argparse
import fnmatch
import importlib
import json
import pkgutil
from pathlib import Path

from . import cases
from .harness import CASES, Unavailable, run_case
from .machine import environment
from .report import as_text


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", default=["*"], help="cases or patterns, such as 'svd-*'")
    add("--list", action="store_true", help="list the cases and stop")
    add("--repeats", type=int, default=3, help="runs of each contender")
    add("--budget", type=float, default=20, help="stop repeating after these seconds")
    add("--no-peers", action="store_true", help="time sklearn_rla alone")
    add("--save", type=Path, help="a JSON file to add the results to")
    options = parser.parse_args()

    for module in pkgutil.iter_modules(cases.__path__):
        importlib.import_module(f"{cases.__name__}.{module.name}")
    names = []
    for pattern in options.names:
        if not (found := fnmatch.filter(CASES, pattern)):
            parser.error(f"no case matches {pattern!r}; see --list")
        names += found
    if options.list:
        print("\n".join(f"{name:32}{CASES[name][0]}" for name in names))
        return

    machine = environment()
    print("\n".join(f"{key}: {value}" for key, value in machine.items()))
    for name in dict.fromkeys(names):
        try:
            result = run_case(
                name, options.repeats, options.budget, not options.no_peers
            )
        except (Unavailable, ModuleNotFoundError) as reason:
            print(f"\n{name}: skipped. {reason}")
            continue
        print(f"\n{as_text(name, result)}", flush=True)
        if options.save:
            saved = (
                json.loads(options.save.read_text()) if options.save.exists() else {}
            )
            saved = {
                "machine": machine,
                "cases": saved.get("cases", {}) | {name: result},
            }
            options.save.write_text(json.dumps(saved, indent=1) + "\n")


if __name__ == "__main__":
    main()
