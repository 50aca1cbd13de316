"""Executing notebooks with no browser, in a real Jupyter kernel."""

import contextlib
import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nbformat
import psutil
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import (
    CellExecutionError,
    CellTimeoutError,
    DeadKernelError,
)

from labkit.errors import InputError, MissingFile, RunError
from labkit.files import PathLike
from labkit.grading.cells import Notebook, Output
from labkit.runtime.worker.supervisor import Supervisor, child_environment


class OwnKernel(AsyncKernelManager):
    """A kernel of this Python, whichever "python3" Jupyter knows."""

    supervisor: Supervisor | None = None

    @property
    def kernel_spec(self) -> KernelSpec:
        command = [
            sys.executable,
            "-m",
            "ipykernel_launcher",
            "-f",
            "{connection_file}",
        ]
        if self.supervisor:
            command = self.supervisor.command(*command)
        return KernelSpec(
            argv=command, language="python", display_name="labkit"
        )


def read_notebook(path: PathLike) -> Notebook:
    if not Path(path).is_file():
        raise MissingFile(f"There is no file {path}.")
    return parse_notebook(Path(path).read_bytes(), Path(path).name)


def parse_notebook(data: bytes, name: str) -> Notebook:
    try:
        content = json.loads(data)  # json knows UTF-16 and byte-order marks
        any_version = nbformat.reader.reads(json.dumps(content))
        notebook = nbformat.convert(any_version, to_version=4)
        for cell in notebook.cells:
            if not isinstance(cell.source + cell.cell_type, str):
                raise ValueError("a cell lacks its text")
            if not isinstance(cell.metadata, dict):
                raise ValueError("a cell lacks its metadata")
    except (
        ValueError,
        AttributeError,
        TypeError,
        KeyError,
        RecursionError,
        nbformat.ValidationError,
    ):
        raise InputError(
            f"{name} is not a notebook. Save it from Jupyter as .ipynb."
        ) from None
    return notebook


@contextlib.contextmanager
def kernel_for(
    notebook: Notebook,
    folder: Path | None,
    environment: dict[str, str],
    supervisor: Supervisor | None = None,
) -> Iterator[NotebookClient]:
    """Yield a client with a running kernel, in `folder` or a temporary one.

    With a supervisor, all that the kernel started ends with it, even what
    tried to detach itself.
    """
    with tempfile.TemporaryDirectory(prefix="labkit-") as scratch:
        # Sockets in a private folder: runs side by side cannot race for ports.
        manager = OwnKernel(
            transport="ipc",
            ip=f"{scratch}/k",
            connection_file=f"{scratch}/k.json",
        )
        manager.supervisor = supervisor
        client = NotebookClient(
            notebook,
            km=manager,
            shutdown_kernel="immediate",
            record_timing=False,
        )
        client.reset_execution_trackers()
        settings = os.environ | child_environment()
        settings["LABKIT_HEADLESS"] = "1"
        settings |= environment
        settings.pop("MPLBACKEND", None)
        with (
            open(f"{scratch}/kernel.log", "wb") as log,
            client.setup_kernel(
                cwd=str(folder or scratch),
                env=settings,
                stdout=log,
                stderr=log,
                cleanup_kc=True,
            ),
        ):
            if supervisor:
                reaper = psutil.Process(client.km.provisioner.pid)
                supervisor.reapers.append(reaper)
            try:
                yield client
            finally:
                if supervisor:
                    supervisor.stop()


def execute(
    notebook: Notebook,
    folder: Path | None,
    environment: dict[str, str],
    timeout: int,
) -> None:
    """Run every cell, filling in the outputs.

    Raise RunError for the first cell that fails.
    """
    with kernel_for(notebook, folder, environment) as client:
        client.timeout = timeout
        for index, cell in enumerate(notebook.cells):
            count = client.code_cells_executed + 1
            try:
                client.execute_cell(cell, index, execution_count=count)
            except CellExecutionError as error:
                # nbclient writes the cell, a line of dashes, and the error.
                _, _, traceback = str(error).rpartition("------------------")
                problem = without_colors(traceback.strip())
            except CellTimeoutError:
                problem = (
                    f"It did not finish in {timeout} s. "
                    "Raise --timeout, or use --small."
                )
            except DeadKernelError:
                problem = (
                    "The kernel died: compiled code crashed, or memory ran out."
                )
            else:
                continue
            raise RunError(
                f"Cell {index + 1} failed:\n{cell.source}\n\n{problem}"
            )


def without_colors(text: str) -> str:
    return re.sub(r"\x1b\[[0-9;]*m", "", text)


def printed(notebook: Notebook) -> str:
    """Return the text that the cells showed, tracebacks included."""
    outputs = []
    for cell in notebook.cells:
        outputs += cell.get("outputs", [])
    return "".join(map(_text, outputs))


def _text(output: Output) -> str:
    if output.output_type == "display_data":
        return output.data.get("text/plain", "") + "\n"
    return output.get("text", "") + "\n".join(output.get("traceback", []))
