"""A sign of life from a long call.

The worker writes a line to a file, and the client shows it.
"""

import os
import sys
import time
from pathlib import Path
from typing import Any

from labkit.compat.ipython import in_notebook

Bar = Any  # tqdm's progress bar

QUIET_SECONDS = 3  # a shorter call shows nothing
UPDATE_SECONDS = 0.5

destination: Path | None = None  # set in the worker


def report(line: str) -> None:
    if destination:
        destination.write_text(line)


def is_headless() -> bool:
    names = ("LABKIT_HEADLESS", "NBGRADER_EXECUTION")
    return any(os.environ.get(name) for name in names)


def bar(**options: object) -> Bar:
    """A progress bar of plain text.

    A widget that has closed would leave an error in a saved notebook.
    """
    from tqdm import tqdm

    stream = sys.stdout if in_notebook() else sys.stderr
    return tqdm(file=stream, leave=False, **options)


def is_live() -> bool:
    return in_notebook() or sys.stderr.isatty()


class Meter:
    """Shows nothing for a short call, and vanishes when the call ends.

    It is only for a screen, and gives way to what the call prints.
    """

    def __init__(self, file: Path) -> None:
        self.file = file
        self.began = time.monotonic()
        self.due = self.began + QUIET_SECONDS
        self.bar: Bar = None
        self.is_wanted = is_live() and not is_headless()

    def update(self) -> None:
        now = time.monotonic()
        if now < self.due or not self.is_wanted:
            return
        self.due = now + UPDATE_SECONDS
        try:
            line = self.file.read_text()
        except OSError:
            line = ""
        if self.bar is None:
            self.bar = bar(bar_format="{desc}")
        seconds = now - self.began
        self.bar.set_description_str(f"Running for {seconds:.0f} s. {line}")

    def close(self) -> None:
        self.is_wanted = False
        if self.bar is not None:
            self.bar.close()
        self.file.unlink(missing_ok=True)
