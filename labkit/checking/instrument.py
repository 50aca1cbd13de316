"""Running a student's kernels as plain Python, with every array access reported to an observer.

Each function is compiled again from its source, with `a[i]` turned into a call. Whatever it calls
is looked up as it runs, so helpers are followed wherever they are defined.
"""

from __future__ import annotations

import ast
import inspect
import linecache
import operator
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from labkit.errors import LabError
from labkit.parallel import atomics, schedules
from labkit.runtime.worker.pickling import is_own_code

READY_MADE = (
    *("labkit.algorithms", "labkit.runtime.running", "labkit.runtime.projection"),
    *("networkx", "scipy.sparse.csgraph"),
)
ATOMICS = (atomics.atomic_add, atomics.atomic_min, atomics.compare_and_swap)
MAX_TURNS = 100_000  # of `while` loops, on a graph of a few vertices
Place = tuple[str, int]  # a file and a line


class Objection(LabError):
    """What the observer saw settles the matter."""


class Borrowed(Objection):
    pass


class Endless(Objection):
    pass


def quote(place: Place) -> str:
    return f"line {place[1]}: {linecache.getline(*place).strip()}"


class ThreadId(int):
    """What `get_thread_id()` gives, and sums and products of it: an index into private memory."""

    def __add__(self, other: Any) -> Any:
        return ThreadId(int(self) + other) if isinstance(other, int) else NotImplemented

    def __mul__(self, other: Any) -> Any:
        return ThreadId(int(self) * other) if isinstance(other, int) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__


def by_thread(index: Any) -> bool:
    parts = index if isinstance(index, tuple) else [index]
    return any(isinstance(getattr(part, "start", part), ThreadId) for part in parts)


class Observer:
    """Runs the Python form and notices borrowed solutions and endless loops. `races` sees more."""

    def __init__(self) -> None:
        self.turns = 0
        self.forms: dict[tuple[Any, bool], Callable[..., Any]] = {}

    def access(self, array: np.ndarray, index: Any, how: str, name: str, place: Place) -> None:
        """Called before each "read", "write" or "atomic"."""

    def private_view(self, view: np.ndarray) -> None:
        """Called with a part of an array that a thread has picked by its id."""

    def parallel_range(self, place: Place, *bounds: int) -> Iterator[int]:
        yield from range(*bounds)

    def inspect_source(self, tree: ast.AST, file: str) -> None:
        """Called with each function that is compiled with parallel=True."""

    def form(self, function: Any, compiled: bool = False) -> Any:
        """The Python form of a student's function. Anything else is returned as it is."""
        if not isinstance(function, Dispatcher | FunctionType) or not is_own_code(function):
            return function
        if (function, compiled) not in self.forms:
            self.forms[function, compiled] = self._rebuild(function, compiled)
        return self.forms[function, compiled]

    def _rebuild(self, function: Any, compiled: bool) -> Any:
        parallel = bool(getattr(function, "targetoptions", {}).get("parallel"))
        compiled = compiled or isinstance(function, Dispatcher)
        plain = getattr(function, "py_func", function)
        if HOOKS in plain.__code__.co_names or (tree := source_tree(plain)) is None:
            return function  # defined inside a form, and so a form already; or it has no source
        file = plain.__code__.co_filename
        if parallel:
            self.inspect_source(tree, file)
        tree.decorator_list = []
        module = ast.fix_missing_locations(ast.Module([_Rewriter().visit(tree)], []))
        code = next(c for c in compile(module, file, "exec").co_consts[::-1] if _is_named(c, tree))
        names = plain.__globals__ | inspect.getclosurevars(plain).nonlocals
        names[HOOKS] = _Hooks(self, file, compiled, parallel)
        rebuilt = FunctionType(code, names, plain.__name__, plain.__defaults__)
        rebuilt.__kwdefaults__ = plain.__kwdefaults__
        return rebuilt


def _is_named(constant: Any, tree: ast.FunctionDef) -> bool:
    return isinstance(constant, CodeType) and constant.co_name == tree.name


def source_tree(function: FunctionType) -> ast.FunctionDef | None:
    """The function's definition, with its true line numbers."""
    try:
        lines, first = inspect.getsourcelines(function)
        indented = lines[0][0].isspace()
        tree = ast.parse("if 1:\n" * indented + "".join(lines))
    except (OSError, SyntaxError):
        return None
    ast.increment_lineno(tree, first - 1 - indented)
    found = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    return next((node for node in found if node.name == function.__name__), None)


HOOKS = "_labkit_hooks"


def _hook(name: str, at: Any, *arguments: Any) -> ast.Call:
    method = ast.Attribute(ast.Name(HOOKS, ast.Load()), name, ast.Load())
    nodes = [a if isinstance(a, ast.AST) else ast.Constant(a) for a in (at.lineno, *arguments)]
    return ast.copy_location(ast.Call(method, nodes, []), at)  # type: ignore[arg-type]


class _Rewriter(ast.NodeTransformer):
    """`a[i]` becomes `watched(a)[i]`, `f(x)` becomes `callee(f)(x)`, and loops are counted."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        name = ast.unparse(node.value)
        self.generic_visit(node)
        node.value = _hook("watched", node, node.value, name)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        first = ast.unparse(node.args[0]) if node.args else ""
        self.generic_visit(node)
        node.func = _hook("callee", node, node.func, first)
        return node

    def visit_For(self, node: ast.For) -> ast.AST:
        name = ast.unparse(node.iter)
        self.generic_visit(node)
        node.iter = _hook("each", node, node.iter, name)
        return node

    def visit_While(self, node: ast.While) -> ast.AST:
        self.generic_visit(node)
        node.body.insert(0, ast.Expr(_hook("turn", node)))
        return node


class _Hooks:
    def __init__(self, observer: Observer, file: str, compiled: bool, parallel: bool) -> None:
        self.observer, self.file, self.compiled, self.parallel = observer, file, compiled, parallel

    def plain(self, value: Any) -> Any:
        """Numba widens small integers where NumPy would overflow, and so does Python."""
        return value.item() if self.compiled and isinstance(value, np.generic) else value

    def watched(self, line: int, thing: Any, name: str) -> Any:
        return (
            _Watched(self, thing, name, (self.file, line)) if type(thing) is np.ndarray else thing
        )

    def each(self, line: int, thing: Any, name: str) -> Any:
        if type(thing) is not np.ndarray:
            return thing
        return map(self.watched(line, thing, name).__getitem__, range(len(thing)))

    def turn(self, line: int) -> None:
        self.observer.turns += 1
        if self.observer.turns > MAX_TURNS:
            raise Endless(
                f"A loop does not end. After {MAX_TURNS:,} turns it was at {quote((self.file, line))}"
            )

    def callee(self, line: int, function: Any, first: str) -> Any:
        place, observer = (self.file, line), self.observer
        if str(getattr(function, "__module__", "")).startswith(READY_MADE):
            raise Borrowed(f"This calls a ready-made solution, at {quote(place)}\nWrite your own.")
        if function is numba.prange:
            return partial(observer.parallel_range, place) if self.parallel else range
        if function is numba.get_thread_id:
            return ThreadId  # 0, which is within any table of threads
        if function is schedules.chunks:
            return _chunks_in_turn
        if any(function is atomic for atomic in ATOMICS):

            def atomic(array: np.ndarray, i: int, *values: Any) -> Any:
                observer.access(array, i, "atomic", first, place)
                return self.plain(function(array, i, *values))

            return atomic
        return observer.form(function, self.compiled)


def _chunks_in_turn(plan: np.ndarray, t: int) -> Iterator[tuple[int, int]]:
    """One of the ways in which a dynamic schedule can fall out: the threads take turns."""
    threads = int(plan[0])
    starts = plan[2 + threads :].tolist()
    mine = range(t, len(starts) - 1, threads) if t < threads else []
    return iter([(starts[chunk], starts[chunk + 1]) for chunk in mine])


class _Watched:
    def __init__(self, hooks: _Hooks, array: np.ndarray, name: str, place: Place) -> None:
        self.hooks, self.array, self.name, self.place = hooks, array, name, place

    def __getitem__(self, index: Any) -> Any:
        value = operator.getitem(self.array, index)
        is_view = isinstance(value, np.ndarray) and np.may_share_memory(value, self.array)
        if not is_view:
            self.hooks.observer.access(self.array, index, "read", self.name, self.place)
        elif by_thread(index):
            self.hooks.observer.private_view(value)
        return self.hooks.plain(value)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.hooks.observer.access(self.array, index, "write", self.name, self.place)
        self.array[index] = value
