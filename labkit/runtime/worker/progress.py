"""A sign of life from a long call: the worker writes a line to a file, and the client shows it."""

import contextlib
import os
import sys
import time
from pathlib import Path
from typing import Any

from labkit.compat.ipython import in_notebook

QUIET_SECONDS = 3

destination: Path | None = None  # set in the worker


def report(line: str) -> None:
    if destination:
        destination.write_text(line)


def is_headless() -> bool:
    return bool(
        os.environ.get("LABKIT_HEADLESS")
        or os.environ.get("NBGRADER_EXECUTION")
    )


def bar(**options: Any) -> Any:
    """As plain text: a widget that has closed leaves an error in a saved notebook."""
    from tqdm import tqdm

    return tqdm(
        file=sys.stdout if in_notebook() else sys.stderr, leave=False, **options
    )


def is_live() -> bool:
    return in_notebook() or sys.stderr.isatty()


class Meter:
    """Shows nothing for a short call, and vanishes when the call ends."""

    def __init__(self, file: Path) -> None:
        self.file, self.began = file, time.monotonic()
        self.due = self.began + QUIET_SECONDS
        self.bar: Any = None
        self.is_live = is_live()

    def update(self) -> None:
        if (now := time.monotonic()) < self.due or is_headless():
            return
        self.due, line = now + (0.5 if self.is_live else 10), ""
        with contextlib.suppress(OSError):
            line = self.file.read_text()
        if (
            line or self.is_live
        ):  # a log file is spared a line that tells nothing
            self.bar = (
                self.bar if self.bar is not None else bar(bar_format="{desc}")
            )
            self.bar.set_description_str(
                f"Running for {now - self.began:.0f} s. {line}"
            )

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.file.unlink(missing_ok=True)
