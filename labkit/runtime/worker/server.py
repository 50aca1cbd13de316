"""The worker's own side: it calls each function that it gets, and replies."""

import faulthandler
import os
import signal
import sys
from multiprocessing.connection import Connection
from pathlib import Path

from labkit.errors import LabError
from labkit.runtime.worker import bounds, modules, pickling, progress
from labkit.runtime.worker.failures import Failure


def serve(folder: Path) -> None:
    client = Connection(os.dup(0))  # our standard input is a socket
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    progress.destination = folder / "progress"
    crash_report = (folder / "crash").open("a")
    faulthandler.enable(crash_report, all_threads=False)
    # This signal is answered even inside compiled code, which tells the client
    # where we are.
    stack_report = (folder / "stack").open("a")
    faulthandler.register(signal.SIGUSR1, stack_report, all_threads=True)
    if "LABKIT_CHECK_INDICES" in os.environ:
        bounds.check_all_indices(crash_report.fileno())
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(  # type: ignore[union-attr]
            line_buffering=True, encoding="utf-8", errors="replace"
        )
    while True:
        try:
            request = client.recv_bytes()
        except EOFError:
            return
        reply = _answer(request)
        sys.stdout.flush()
        sys.stderr.flush()
        client.send_bytes(reply)


def _answer(request: bytes) -> bytes:
    """The pickled value of the function, or its pickled Failure."""
    stdout = sys.stdout
    stderr = sys.stderr
    try:
        modules.forget_if_edited()
        folder, function = pickling.loads(request)
        os.chdir(folder)
        return pickling.dumps(function())
    except BaseException as error:
        failure = Failure.of(error)
        if isinstance(error, LabError):
            # It is explained already, as a deadlock of virtual ranks is.
            failure.explained = error
        return pickling.dumps(failure)
    finally:
        sys.stdout = stdout
        sys.stderr = stderr
        # This notes the files that the function has imported.
        modules.forget_if_edited()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
