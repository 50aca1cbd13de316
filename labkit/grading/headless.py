"""Executing notebooks with no browser, in a real kernel."""

import contextlib
import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
from labkit.runtime.worker.supervisor import Supervisor, child_environment


class OwnKernel(AsyncKernelManager):
    """A kernel of this very Python, whichever "python3" the user has registered with Jupyter."""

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


def read_notebook(path: PathLike) -> Any:
    if not Path(path).is_file():
        raise MissingFile(f"There is no file {path}.")
    return parse_notebook(Path(path).read_bytes(), Path(path).name)


def parse_notebook(data: bytes, name: str) -> Any:
    try:
        content = json.loads(data)  # json knows UTF-16 and byte-order marks
        notebook = nbformat.convert(
            nbformat.reader.reads(json.dumps(content)), 4
        )
        if not all(
            isinstance(c.source + c.cell_type, str)
            and isinstance(c.metadata, dict)
            for c in notebook.cells
        ):
            raise ValueError("a cell lacks its text")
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
    notebook: Any,
    folder: Path | None,
    environment: dict[str, str],
    supervisor: Supervisor | None = None,
) -> Iterator[Any]:
    """Yield an nbclient client with a running kernel, working in `folder` or a temporary one.

    With a supervisor, all that the kernel started ends with it, even what tried to detach itself.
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
        settings = (
            os.environ
            | child_environment()
            | {"LABKIT_HEADLESS": "1"}
            | environment
        )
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
                supervisor.reapers.append(
                    psutil.Process(client.km.provisioner.pid)
                )
            try:
                yield client
            finally:
                if supervisor:
                    supervisor.stop()


def execute(
    notebook: Any,
    folder: Path | None,
    environment: dict[str, str],
    timeout: int,
) -> None:
    """Run every cell, filling in the outputs. Raise RunError for the first that fails."""
    with kernel_for(notebook, folder, environment) as client:
        client.timeout = timeout
        for index, cell in enumerate(notebook.cells):
            try:
                client.execute_cell(
                    cell, index, execution_count=client.code_cells_executed + 1
                )
            except CellExecutionError as error:
                problem = without_colors(
                    str(error).rpartition("------------------")[2].strip()
                )
            except CellTimeoutError:
                problem = f"It did not finish in {timeout} s. Raise --timeout, or use --small."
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


def printed(notebook: Any) -> str:
    """The text that its cells showed, tracebacks included."""
    outputs = [
        output for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    return "".join(map(_text, outputs))


def _text(output: Any) -> str:
    if output.output_type == "display_data":
        return output.data.get("text/plain", "") + "\n"
    return output.get("text", "") + "\n".join(output.get("traceback", []))
