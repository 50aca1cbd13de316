"""How much memory some work takes, in this process and its descendants."""

import contextlib
import re
from pathlib import Path

import psutil

RESET_PEAK = "5"  # see clear_refs in `man proc`


class MemoryWatch:
    """Watches how the processes grow.

    Linux keeps each process's peak. Elsewhere, only memory that is still held
    is seen.
    """

    def __init__(self) -> None:
        self.before: dict[psutil.Process, int] = {}
        me = psutil.Process()
        for process in [me, *me.children(recursive=True)]:
            with contextlib.suppress(OSError):
                Path(f"/proc/{process.pid}/clear_refs").write_text(RESET_PEAK)
            self.before[process] = _peak_bytes(process)

    def growth(self) -> int:
        """The bytes by which all processes together grew, at their peaks."""
        growths = [
            _peak_bytes(process) - before
            for process, before in self.before.items()
        ]
        return sum(growth for growth in growths if growth > 0)


def _peak_bytes(process: psutil.Process) -> int:
    with contextlib.suppress(OSError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        kilobytes = re.search(r"VmHWM:\s*(\d+)", status)
        if kilobytes:
            return 1024 * int(kilobytes[1])
    try:
        return process.memory_info().rss
    except psutil.Error:  # it has ended
        return 0
