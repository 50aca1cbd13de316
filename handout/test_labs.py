"""`./lab test` in a class's folder: this machine can run the labs that were handed out."""

import subprocess
import sys
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize(
    "arguments",
    [["doctor"], *(["check", "--small", path] for path in NOTEBOOKS)],
    ids=["doctor", *(path.stem for path in NOTEBOOKS)],
)
def test_it_runs(arguments):
    command = [sys.executable, "-m", "labkit", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
