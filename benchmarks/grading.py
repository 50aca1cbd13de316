"""The autograder on a machine like Gradescope's: one core, and little memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from harness import table

from labkit.grading.copies import masters


def megabytes(parent: psutil.Process) -> float:
    """What the processes take together, with shared pages counted once."""
    try:
        return sum(p.memory_full_info().pss for p in [parent, *parent.children(True)]) / 2**20
    except psutil.Error:
        return 0


def grade_once() -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        core = ["taskset", "-c", str(max(os.sched_getaffinity(0)))]
        command = [*core, sys.executable, "-m", "labkit", "grade", masters()[1], "--output", folder]
        began, peak = time.perf_counter(), 0.0
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            peak = max(peak, megabytes(process))
            time.sleep(0.2)
        score = json.loads(next(Path(folder).glob("*/results.json")).read_text())["score"]
        return score, time.perf_counter() - began, peak


def grading(repeats: int) -> None:
    scores, seconds, peaks = zip(*(grade_once() for _ in range(10)), strict=True)
    row = (
        len(scores),
        ", ".join(f"{s:g}" for s in set(scores)),
        f"{max(seconds):.0f}",
        f"{max(peaks):.0f}",
    )
    table("Grading lab 01 on one core", ["Runs", "Scores", "Longest s", "Peak MB in all"], [row])


SECTIONS = {"grading": grading}
