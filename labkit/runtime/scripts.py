"""`lk.script`: an unchanged mpi4py program, run as `mpiexec -n P python FILE` would run it."""

import ast
import contextlib
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from labkit.algorithms.algorithm import Algorithm
from labkit.errors import InputError, MissingFile, RunError
from labkit.files import PathLike
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.runtime.tracing.replacing import as_a_whole_program, replaced
from labkit.runtime.virtual.private import fresh_modules
from labkit.runtime.worker import pickling


def script(path: PathLike, *arguments: object) -> Algorithm:
    """An mpi4py program in a file, for `run`, `project`, `scaling` and `panel`.

    It gets `arguments` on its command line, and then the problem: a number, a text, a list of them,
    or None. Its value is what it printed, rank by rank. Its serial version is itself on one rank.
    """
    file = Path(path).expanduser().absolute()
    if not file.is_file():
        raise MissingFile(f"There is no file {path}. Give the path of a Python program.")
    program = Script(file, [str(each) for each in arguments])
    program.parse(file)
    return Algorithm(file.name, program, None, program, assemble=lambda texts, _: "".join(texts))


class _Copying:
    """A stream that also keeps what is written to it."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.pieces: list[str] = []

    def write(self, text: str) -> int:
        self.pieces.append(text)
        return self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


class Script:
    """Called with a problem, or with a communicator and a problem, inside `surroundings`."""

    def __init__(self, file: Path, arguments: list[str]) -> None:
        self.file, self.arguments = file, arguments

    @staticmethod
    def parse(file: Path) -> ast.Module:
        try:
            return ast.parse(file.read_bytes(), str(file))
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{file.name} is not a Python program: {error}") from None

    def __call__(self, *comm_and_problem: Any) -> str:
        problem = comm_and_problem[-1]
        if problem is None or isinstance(problem, Graph | Part):
            problem = []
        more = problem if isinstance(problem, list | tuple) else [problem]
        sys.argv = [str(self.file), *self.arguments, *map(str, more)]
        main = sys.modules["__main__"] = ModuleType("__main__")
        main.__file__ = str(self.file)
        with contextlib.redirect_stdout(output := _Copying(sys.stdout)):
            try:
                exec(_code[self.file], vars(main))
            except SystemExit as end:
                if end.code:
                    raise
        return "".join(output.pieces)

    @contextlib.contextmanager
    def surroundings(self) -> Iterator[None]:
        """What a new process would have, made ready before the clock starts."""
        _code[self.file] = compile(self.parse(self.file), str(self.file), "exec", dont_inherit=True)
        path = [str(self.file.parent), *sys.path]
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(RunError):  # a serial program needs no MPI
                stack.enter_context(as_a_whole_program())
            stack.enter_context(replaced(sys, argv=sys.argv, path=path))
            self._import_libraries(self.file, set())
            stack.enter_context(fresh_modules())
            stack.enter_context(_compiling_once())
            yield

    def _import_libraries(self, file: Path, seen: set[Path]) -> None:
        """Or the first virtual rank would pay for them all."""
        seen.add(file)
        for node in ast.walk(self.parse(file)):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names = [node.module]
            for name in names:
                sibling = self.file.parent / name.partition(".")[0]
                if (module := sibling.with_suffix(".py")).is_file():
                    if module not in seen:
                        self._import_libraries(module, seen)
                elif not sibling.is_dir():
                    with contextlib.suppress(Exception):  # the program may never get to that line
                        importlib.import_module(name)


_code: dict[Path, Any] = {}
_compiled: dict[tuple[str, str], Any] = {}


@contextlib.contextmanager
def _compiling_once() -> Iterator[None]:
    """Every rank and every run defines the program's `@njit` functions anew. Let them share."""
    compile_now = Dispatcher.compile

    def compile_or_share(function: Any, signature: Any) -> Any:
        with global_compiler_lock:
            try:
                key = pickling.is_own_code(function) and (pickling.digest(function), str(signature))
            except Exception:  # it uses something that cannot be pickled
                key = False
            if not key:
                return compile_now(function, signature)
            if key not in _compiled:
                entry = compile_now(function, signature)
                _compiled[key] = next(
                    r for r in function.overloads.values() if r.entry_point is entry
                )
            elif _compiled[key].signature.args not in function.overloads:
                function.add_overload(_compiled[key])
            return _compiled[key].entry_point

    Dispatcher.compile = compile_or_share
    try:
        yield
    finally:
        Dispatcher.compile = compile_now
