"""`lk.script`: an unchanged mpi4py program, run as `mpiexec` would run it."""

import ast
import contextlib
import decimal
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TextIO

import numpy as np

from labkit.algorithms.algorithm import Algorithm
from labkit.compat import numba as numba_compat
from labkit.compat.ipython import restore_terminal_variables
from labkit.errors import InputError, MissingFile, RunError
from labkit.files import PathLike
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.runtime import process_state, script_exit, script_input
from labkit.runtime.script_libraries import import_libraries
from labkit.runtime.tracing.patching import as_a_whole_program, replaced
from labkit.runtime.worker import pickling
from labkit.runtime.worker.modules import fresh_modules
from labkit.user_code import is_own_code

_code: dict[Path, CodeType] = {}  # of each program, compiled before its run


def script(path: PathLike, *arguments: object) -> Algorithm:
    """An mpi4py program in a file, for `run`, `project`, `scaling` and `panel`.

    It gets `arguments` on its command line, and then the problem: a number, a
    text, a list of them, or None. Its value is what it printed, rank by rank.
    Its serial version is itself on one rank.
    """
    file = Path(path).expanduser().absolute()
    if not file.is_file():
        raise MissingFile(
            f"There is no file {path}. Give the path of a Python program."
        )
    program = Script(file, [str(each) for each in arguments])
    _parse(file)  # to refuse it now if it is not Python
    name = " ".join([file.name, *program.arguments])
    return Algorithm(name, program, None, program, assemble=_join_output)


def _join_output(texts: Sequence[str], parts: Sequence[Part]) -> str:
    return "".join(texts)


def is_script(algorithm: object) -> bool:
    return isinstance(getattr(algorithm, "mpi", None), Script)


class _Output(io.BytesIO):
    """Keeps what a rank prints, and shows it.

    It shows only whole lines, so that two ranks never share a line.
    """

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.shown = 0  # bytes

    def write(self, data: Any) -> int:
        count = super().write(data)
        last_newline = bytes(data).rfind(b"\n")
        if last_newline >= 0:
            start = self.tell() - count
            self.show(start + last_newline + 1)
        return count

    def show(self, end: int) -> None:
        text = str(self.getbuffer()[self.shown : end], "utf-8", "replace")
        self.stream.write(text)
        self.shown = end

    def show_prompt(self) -> None:
        """Show an unfinished line too, since someone has to answer it."""
        if self.shown < self.tell():
            self.show(self.tell())
            self.stream.write("\n")
        self.stream.flush()

    def close(self) -> None:
        """A program may close its output, and we still need the text."""

    def fileno(self) -> int:
        return self.stream.fileno()


class Script:
    """A program, as a function to call inside `surroundings`.

    It takes a problem, or a communicator and a problem.
    """

    def __init__(self, file: Path, arguments: list[str]) -> None:
        self.file = file
        self.arguments = arguments
        self.folder = os.getcwd()
        self.input = script_input.offer()

    def __call__(self, *comm_and_problem: Any) -> str:
        *comm, problem = comm_and_problem
        rank = comm[0].rank if comm else 0
        sys.argv = [str(self.file), *self.arguments, *_as_arguments(problem)]
        output = _Output(sys.stdout)
        stdout = io.TextIOWrapper(output, "utf-8", write_through=True)
        stdin = script_input.stream(self.input, rank, output.show_prompt)
        vars(sys).update(stdin=stdin, __stdin__=stdin, __stdout__=stdout)
        try:
            with contextlib.redirect_stdout(stdout):
                self._run()
                _flush(sys.stdout)  # the program may have put its own there
        finally:
            output.show(output.tell())
        return output.getvalue().decode(errors="replace")

    def _run(self) -> None:
        sys.modules["__main__"] = self._new_main()
        process = script_exit.Process()
        try:
            exec(_code[self.file], vars(sys.modules["__main__"]))
        except SystemExit as end:
            if end.code:
                raise
        finally:
            process.keep_modules()
        process.exit()

    def _new_main(self) -> ModuleType:
        main = ModuleType("__main__")
        # The built-in `exit` would close this process's input, and an engine
        # has another `exit`.
        vars(main).update(__file__=str(self.file), exit=sys.exit, quit=sys.exit)
        return main

    @contextlib.contextmanager
    def surroundings(self) -> Iterator[None]:
        """What a new process would have, made ready before the clock starts."""
        tree = _parse(self.file)
        code = compile(tree, str(self.file), "exec", dont_inherit=True)
        _code[self.file] = code
        path = [str(self.file.parent), *sys.path]
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(RunError):  # a serial program needs no MPI
                stack.enter_context(as_a_whole_program())
            stack.enter_context(replaced(sys, argv=sys.argv, path=path))
            # Python's cache of a module would miss an edit that is made within
            # the same second.
            stack.enter_context(replaced(sys, dont_write_bytecode=True))
            import_libraries(self.file, set())
            stack.enter_context(script_exit.ending_processes())
            pieces = process_state.script_pieces()
            stack.enter_context(process_state.as_new(pieces))
            os.chdir(self.folder)
            stack.enter_context(_without_a_display())
            restore_terminal_variables()  # or its logs would be in color
            # These three belong to a context, and each virtual rank has one.
            stack.enter_context(np.printoptions())
            stack.enter_context(np.errstate())
            stack.enter_context(decimal.localcontext(decimal.DefaultContext))
            stack.enter_context(fresh_modules())
            stack.enter_context(numba_compat.sharing_compiled_code(_identity))
            yield


def _flush(stream: TextIO) -> None:
    with contextlib.suppress(AttributeError, ValueError):  # None, or closed
        stream.flush()


@contextlib.contextmanager
def _without_a_display() -> Iterator[None]:
    """An engine's pyplot draws for a notebook, where `show` closes a figure."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot is None:
        yield
        return
    usual = pyplot.get_backend()
    pyplot.switch_backend("agg")
    try:
        yield
    finally:
        pyplot.switch_backend(usual)


def _parse(file: Path) -> ast.Module:
    try:
        return ast.parse(file.read_bytes(), str(file))
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"{file.name} is not a Python program: {error}"
        ) from None


def _as_arguments(problem: object) -> list[str]:
    if problem is None or isinstance(problem, Graph | Part):
        return []
    if isinstance(problem, list | tuple):
        return [str(item) for item in problem]
    return [str(problem)]


def _identity(function: Callable[..., object]) -> str | None:
    """A digest that is equal for equal `@njit` functions of the user's.

    Every rank and every run defines them anew, but one compilation is enough.
    """
    if not is_own_code(function):
        return None
    try:
        return pickling.digest(function)
    except Exception:  # it uses something that cannot be pickled
        return None
