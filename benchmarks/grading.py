"""The autograder on a machine like Gradescope's: half a core, and little memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from harness import table
from release import ROOT


def megabytes(parent: psutil.Process) -> float:
    """What the processes take together, with shared pages counted once."""
    try:
        return sum(p.memory_full_info().pss for p in [parent, *parent.children(True)]) / 2**20
    except psutil.Error:
        return 0


def grade_once(lab: str) -> tuple[str, float, float, int]:
    """The grader shares one core with a busy loop."""
    python = ["taskset", "-c", str(max(os.sched_getaffinity(0))), sys.executable]
    master = next(ROOT.glob(f"notebooks/{lab}*"))
    with tempfile.TemporaryDirectory() as folder:
        command = [*python, "-m", "labkit", "grade", master, "--output", folder]
        began = time.perf_counter()
        peak = 0.0
        with subprocess.Popen([*python, "-c", "while True: pass"]) as busy:
            try:
                process = psutil.Popen(command, stdout=subprocess.DEVNULL)
                while process.poll() is None:
                    peak = max(peak, megabytes(process))
                    time.sleep(0.2)
            finally:
                busy.kill()
        score = json.loads(next(Path(folder).glob("*/results.json")).read_text())["score"]
        return lab, score, time.perf_counter() - began, round(peak)


def grading(repeats: int) -> None:
    """One run each: the limits are far away."""
    rows = map(grade_once, ("01", "09", "10", "11"))
    table("Grading on half a core", ["Lab", "Score", "Seconds", "Peak MB in all"], rows)


SECTIONS = {"grading": grading}
