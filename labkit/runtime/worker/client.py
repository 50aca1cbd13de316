"""Calling a function in a process of its own, which can be stopped whatever it is doing.

Compiled code hears no interrupt, and a bad index in it ends the process. So anything that needs a
deadline, or may crash, runs here and not in the notebook's kernel.
"""

import faulthandler
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from labkit.errors import LabError, RunError, RunTimeout
from labkit.runtime.machine import largest_process, memory_allowance
from labkit.runtime.worker import pickling
from labkit.runtime.worker.failures import Failure, death_message
from labkit.runtime.worker.reaper import kept
from labkit.runtime.worker.supervisor import child_environment

START_SECONDS = 300  # for starting Python and for `prepare`, which may have to compile
SHOWN_OUTPUT = 20_000  # characters


def call_isolated(
    function: Callable[[], Any],
    timeout: float,
    prepare: Callable[[], Any] | None = None,
    guard_memory: bool = False,
) -> Any:
    """Return `function()`. Its `timeout` starts once the new process has called `prepare()`."""
    with tempfile.TemporaryDirectory(prefix="labkit-") as name:
        folder = Path(name)
        (folder / "call").write_bytes(pickling.dumps((prepare, function)))
        with (folder / "output").open("wb") as output:
            process = subprocess.Popen(
                kept(folder, sys.executable, "-P", "-m", __name__, name),
                env=os.environ | child_environment(),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            _await(process, folder, timeout, memory_allowance() if guard_memory else 0)
        finally:
            process.terminate()
            process.wait()
            with (folder / "output").open(errors="replace") as printed:
                print(printed.read(SHOWN_OUTPUT), end="")
        if not (folder / "value").exists():
            crash = folder / "crash"
            raise RunError(death_message("The run", crash.read_text() if crash.exists() else ""))
        value = pickling.loads((folder / "value").read_bytes())
    if isinstance(value, Failure):
        raise value.error("The run")
    return value


def _await(process: subprocess.Popen[bytes], folder: Path, timeout: float, allowance: int) -> None:
    deadline, started = time.monotonic() + START_SECONDS, False
    keeper = psutil.Process(process.pid)
    while process.poll() is None and not (folder / "value").exists():
        if not started and (folder / "started").exists():
            deadline, started = time.monotonic() + timeout, True
        if time.monotonic() > deadline:
            raise RunTimeout(
                f"The run was stopped after {timeout:g} s. Look for a loop that never ends, or "
                "raise timeout=."
            )
        if allowance and largest_process(keeper) > allowance:
            raise RunError(f"The run was stopped for using over {allowance // 2**20} MB of memory.")
        time.sleep(0.04)


def _serve(folder: Path) -> None:
    faulthandler.enable((folder / "crash").open("w"), all_threads=False)
    try:
        prepare, function = pickling.loads((folder / "call").read_bytes())
        if prepare:
            prepare()
        (folder / "started").touch()
        value = pickling.dumps(function())
    except BaseException as error:
        failure = Failure.of(error)
        if isinstance(error, LabError):  # explained already, as a deadlock of virtual ranks is
            failure.explained = error
        value = pickling.dumps(failure)
    sys.stdout.flush()
    (folder / "draft").write_bytes(value)
    (folder / "draft").replace(folder / "value")


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
