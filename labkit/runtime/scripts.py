"""`lk.script`: an unchanged mpi4py program, run as `mpiexec -n P python FILE` would run it."""

import ast
import contextlib
import importlib
import io
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from labkit.algorithms.algorithm import Algorithm
from labkit.compat import numba as numba_compat
from labkit.errors import InputError, MissingFile, RunError
from labkit.files import PathLike
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.runtime.process_state import fresh_settings
from labkit.runtime.tracing.patching import as_a_whole_program, replaced
from labkit.runtime.worker import pickling
from labkit.runtime.worker.modules import fresh_modules
from labkit.user_code import is_own_code


def script(path: PathLike, *arguments: object) -> Algorithm:
    """An mpi4py program in a file, for `run`, `project`, `scaling` and `panel`.

    It gets `arguments` on its command line, and then the problem: a number, a text, a list of them,
    or None. Its value is what it printed, rank by rank. Its serial version is itself on one rank.
    """
    file = Path(path).expanduser().absolute()
    if not file.is_file():
        raise MissingFile(
            f"There is no file {path}. Give the path of a Python program."
        )
    program = Script(file, [str(each) for each in arguments])
    program.parse(file)
    name = " ".join([file.name, *program.arguments])
    return Algorithm(
        name, program, None, program, assemble=lambda texts, _: "".join(texts)
    )


def is_script(algorithm: object) -> bool:
    return isinstance(getattr(algorithm, "mpi", None), Script)


class _Output(io.BytesIO):
    """Keeps what a rank prints, and shows it in whole lines, so that ranks never share one."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.shown = stream, 0

    def write(self, data: Any) -> int:
        count = super().write(data)
        if after_last_line := bytes(data).rfind(b"\n") + 1:
            self.show(self.tell() - count + after_last_line)
        return count

    def show(self, end: int) -> None:
        self.stream.write(
            str(self.getbuffer()[self.shown : end], "utf-8", "replace")
        )
        self.shown = end

    def close(self) -> None:
        """A program may close its output, and we still need the text."""

    def fileno(self) -> int:
        return self.stream.fileno()


class Script:
    """Called with a problem, or with a communicator and a problem, inside `surroundings`."""

    def __init__(self, file: Path, arguments: list[str]) -> None:
        self.file, self.arguments, self.folder = file, arguments, os.getcwd()

    @staticmethod
    def parse(file: Path) -> ast.Module:
        try:
            return ast.parse(file.read_bytes(), str(file))
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"{file.name} is not a Python program: {error}"
            ) from None

    def __call__(self, *comm_and_problem: Any) -> str:
        problem = comm_and_problem[-1]
        if problem is None or isinstance(problem, Graph | Part):
            problem = []
        more = problem if isinstance(problem, list | tuple) else [problem]
        sys.argv = [str(self.file), *self.arguments, *map(str, more)]
        main = sys.modules["__main__"] = ModuleType("__main__")
        # The built-in `exit` would close this process's input, and an engine has another `exit`.
        vars(main).update(__file__=str(self.file), exit=sys.exit, quit=sys.exit)
        output = _Output(sys.stdout)
        text = io.TextIOWrapper(output, "utf-8", write_through=True)
        try:
            with fresh_settings(text, self.folder) as at_exit:
                try:
                    exec(_code[self.file], vars(main))
                except SystemExit as end:
                    if end.code:
                        raise
                at_exit.close()
        finally:
            output.show(output.tell())
        return output.getvalue().decode(errors="replace")

    @contextlib.contextmanager
    def surroundings(self) -> Iterator[None]:
        """What a new process would have, made ready before the clock starts."""
        _code[self.file] = compile(
            self.parse(self.file), str(self.file), "exec", dont_inherit=True
        )
        path = [str(self.file.parent), *sys.path]
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(RunError):  # a serial program needs no MPI
                stack.enter_context(as_a_whole_program())
            # Python's cache of a module would miss an edit that is made within the same second.
            stack.enter_context(
                replaced(
                    sys, argv=sys.argv, path=path, dont_write_bytecode=True
                )
            )
            self._import_libraries(self.file, set())
            stack.callback(_set_environment, dict(os.environ))
            stack.enter_context(np.printoptions())
            stack.enter_context(fresh_modules())
            stack.enter_context(numba_compat.sharing_compiled_code(_identity))
            yield

    def _import_libraries(self, file: Path, seen: set[Path]) -> None:
        """Or the first virtual rank would pay for them all."""
        seen.add(file)
        for node in ast.walk(self.parse(file)):
            names = (
                [alias.name for alias in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            if (
                isinstance(node, ast.ImportFrom)
                and node.module
                and not node.level
            ):
                names = [node.module]
            for name in names:
                sibling = self.file.parent / name.partition(".")[0]
                if (module := sibling.with_suffix(".py")).is_file():
                    if module not in seen:
                        self._import_libraries(module, seen)
                elif not sibling.is_dir():
                    with contextlib.suppress(
                        Exception
                    ):  # the program may never get to that line
                        importlib.import_module(name)


def _set_environment(variables: dict[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables)


_code: dict[Path, Any] = {}


def _identity(function: Any) -> str | None:
    """Every rank and every run defines the program's `@njit` functions anew. This tells twins."""
    if not is_own_code(function):
        return None
    try:
        return pickling.digest(function)
    except Exception:  # it uses something that cannot be pickled
        return None
