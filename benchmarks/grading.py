"""The autograder on a machine like Gradescope's: one core, and little memory."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from harness import table
from release import RELEASE, ROOT, unpacked


def megabytes(parent: psutil.Process) -> float:
    """What the processes take together, with shared pages counted once."""
    try:
        return sum(p.memory_full_info().pss for p in [parent, *parent.children(True)]) / 2**20
    except psutil.Error:
        return 0


def grade_once(checkout: Path) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        core = ["taskset", "-c", str(max(os.sched_getaffinity(0)))]
        command = [
            *core,
            sys.executable,
            "-m",
            "labkit",
            "grade",
            next(checkout.glob("notebooks/01*")),
            "--output",
            folder,
        ]
        began, peak = time.perf_counter(), 0.0
        process = psutil.Popen(command, cwd=checkout, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            peak = max(peak, megabytes(process))
            time.sleep(0.2)
        score = json.loads(next(Path(folder).glob("*/results.json")).read_text())["score"]
        return score, time.perf_counter() - began, peak


def grading(repeats: int) -> None:
    with unpacked() as old:
        rounds = [[grade_once(checkout) for checkout in (old, ROOT)] for _ in range(repeats)]
    rows = []
    for name, runs in zip((f"release {RELEASE}", "now"), zip(*rounds, strict=True), strict=True):
        scores, seconds, peaks = zip(*runs, strict=True)
        rows.append(
            (
                name,
                ", ".join(f"{s:g}" for s in scores),
                statistics.median(seconds),
                round(max(peaks)),
            )
        )
    table("Grading lab 01 on one core", ["Version", "Scores", "Seconds", "Peak MB in all"], rows)


SECTIONS = {"grading": grading}
