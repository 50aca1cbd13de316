"""Timing and reporting that all the benchmarks share."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any


def timing(work: Callable[[], Any], keep: Callable[[Any], None]) -> Callable[[], float]:
    """Make a function that does the work, hands its value to `keep`, and returns its wall time."""

    def timed() -> float:
        began = time.perf_counter()
        value = work()
        seconds = time.perf_counter() - began
        keep(value)
        return seconds

    return timed


def in_new_python(setup: str, timed: str, report: str = "t") -> list[float]:
    code = f"import time\n{setup}\nt = time.perf_counter()\n{timed}\nt = time.perf_counter() - t"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\nprint({report})"],
        capture_output=True,
        text=True,
        check=True,
    )
    return [float(word) for word in done.stdout.split()]


def medians(rivals: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    """Each rival returns its own seconds. They take turns, after one turn to warm up."""
    rounds = [{name: rival() for name, rival in rivals.items()} for _ in range(repeats + 1)]
    return {name: statistics.median(each[name] for each in rounds[1:]) for name in rivals}


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
