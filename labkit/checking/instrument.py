"""A student's function as plain Python, with its work and its array accesses told to an observer.

Whatever it calls is looked up as it runs, so helpers are followed wherever they are defined.
"""

from __future__ import annotations

import functools
import linecache
import operator
from collections.abc import Callable, Iterator
from types import FunctionType, MethodType
from typing import Any

import numba
import numba.typed
import numpy as np
from numba.extending import is_jitted

from labkit.checking.rewriting import HOOKS, rewritten
from labkit.compat import numba as numba_compat
from labkit.errors import LabError
from labkit.parallel import atomics, schedules
from labkit.user_code import is_own_code

READY_MADE = (
    *(
        "labkit.algorithms",
        "labkit.runtime.running",
        "labkit.simulator.projection",
    ),
    *("networkx", "scipy.sparse.csgraph"),
)
ATOMICS = (atomics.atomic_add, atomics.atomic_min, atomics.compare_and_swap)
VECTOR_COST = 0.25  # of each element in an operation on a whole array; a loop's step costs 1
# Calls that look at no element, that join a list's arrays, that only move data, and
# that change their array or container.
LOOKS = {
    "len",
    "isinstance",
    "print",
    "enumerate",
    "zip",
    "append",
    "add",
    "searchsorted",
}
LOOKS |= {"empty_like", "zeros_like", "ones_like", "full_like"}
LOOKS |= {"asarray", "reshape", "ravel", "view"}
JOINS = {"array", "concatenate", "hstack", "vstack", "stack"}
MOVES = {"copy", "astype", "ascontiguousarray"}
CHANGES = {
    "fill",
    "sort",
    "append",
    "extend",
    "insert",
    "pop",
    "remove",
    "add",
    "update",
    "clear",
}
IN_PLACE = {
    "Mult": "mul",
    "Div": "truediv",
    "MatMult": "matmul",
}  # where ast and operator differ
CONTAINERS = (list, set, dict)
Place = tuple[str, int]  # a file and a line
Variables = tuple[
    tuple[str, str, int], ...
]  # of a parallel loop: name, reduction, line


class Borrowed(LabError):
    pass


class Endless(LabError):
    pass


class TooMuchWork(LabError):
    """The function may be right, but it is too slow to be watched on this input."""


def quote(place: Place) -> str:
    return f"line {place[1]}: {linecache.getline(*place).strip()}"


class Observer:
    """Counts the work of a run on one thread. `interleaving.Threads` runs several."""

    team, thread = 1, 0
    in_parallel = False
    most_work = 3_000_000

    def __init__(self) -> None:
        self.work = 0.0
        self.largest = 0  # the elements of the largest array made
        self.garbage = 0x5A  # the bytes in what `np.empty` gives, so that every run is the same
        self.blind = False  # whether some of the student's code had no source
        self.atomic: Place | None = None
        self.forms: dict[tuple[Any, bool], Callable[..., Any]] = {}

    def access(
        self,
        array: Any,
        index: Any,
        how: str,
        name: str,
        place: Place,
        do: Callable[[], Any],
    ) -> Any:
        """In a parallel loop: a "read", "write", "atomic" or "resize", which `do` carries out."""
        return do()

    def give_way(self) -> None:
        """Here a thread may be waiting for another."""

    def parallel_loop(
        self, body: Callable[..., Any], steps: range, variables: Variables, values: list[Any], file: str
    ) -> Any:  # fmt: skip
        return body(self.counted(steps), *values)

    def counted(self, steps: Any) -> Iterator[Any]:
        for step in steps:
            self.work += 1
            if self.work > self.most_work:
                raise TooMuchWork(
                    f"It had not ended after {self.most_work:,} steps."
                )
            yield step

    def chunks(self, plan: np.ndarray, t: int) -> Iterator[tuple[int, int]]:
        for first, end in schedules.chunks.py_func(plan, t):
            yield int(first), int(end)
            self.give_way()

    def form(self, function: Any, compiled: bool = False) -> Any:
        """The Python form of a student's function. Anything else is returned as it is."""
        if isinstance(function, functools.partial):
            inner = self.form(function.func, compiled)
            return functools.partial(inner, *function.args, **function.keywords)
        if isinstance(function, MethodType):
            inner = self.form(function.__func__, compiled)
            return (
                function
                if inner is function.__func__
                else MethodType(inner, function.__self__)
            )
        if not (is_jitted(function) or isinstance(function, FunctionType)):
            return function
        if (function, compiled) not in self.forms:
            self.forms[function, compiled] = self._rebuild(function, compiled)
        return self.forms[function, compiled]

    def _rebuild(self, function: Any, compiled: bool) -> Any:
        plain = getattr(function, "py_func", function)
        if not is_own_code(function) or _is_form(plain):
            return function
        hooks = Hooks(
            self, plain.__code__.co_filename, compiled or plain is not function
        )
        parallel = numba_compat.is_parallel(function)
        new = rewritten(plain, hooks, parallel)
        self.blind |= new is None
        return new or function


class Hooks:
    """What `rewriting.py` makes a function call. The first argument is the student's line."""

    def __init__(self, observer: Observer, file: str, compiled: bool) -> None:
        self.observer, self.file, self.compiled = observer, file, compiled

    def plain(self, value: Any) -> Any:
        """Numba widens small integers where NumPy would overflow, and so does Python."""
        return (
            value.item()
            if self.compiled and isinstance(value, np.generic)
            else value
        )

    def touch(
        self,
        line: int,
        thing: Any,
        index: Any,
        how: str,
        name: str,
        do: Callable[[], Any],
    ) -> Any:
        if self.observer.in_parallel and (
            type(thing) is not np.ndarray or thing.flags.writeable
        ):
            return self.observer.access(
                thing, index, how, name, (self.file, line), do
            )
        return do()

    def load(self, line: int, thing: Any, index: Any, name: str) -> Any:
        value, observer = thing[index], self.observer
        if type(thing) is not np.ndarray and type(thing) not in CONTAINERS:
            return value
        if (
            type(value) is np.ndarray
            and value.base is not None
            and _is_basic(index)
        ):
            return value  # a view: nothing has been read yet
        observer.work += (
            value.size * VECTOR_COST if type(value) is np.ndarray else 1
        )
        if observer.in_parallel:
            value = self.touch(
                line, thing, index, "read", name, lambda: thing[index]
            )
        return self.plain(value)

    def target(self, line: int, thing: Any, name: str) -> Any:
        return (
            _Target(self, line, thing, name)
            if type(thing) in (np.ndarray, list, dict)
            else thing
        )

    def whole(
        self, line: int, thing: Any, name: str, cost: float = VECTOR_COST
    ) -> Any:
        if type(thing) is np.ndarray:
            self.observer.work += thing.size * cost
            self.touch(line, thing, ..., "read", name, tuple)
        return thing

    def invert(self, line: int, value: Any) -> Any:
        return (
            not value if self.compiled and isinstance(value, bool) else ~value
        )

    def update(
        self, line: int, old: Any, operation: str, value: Any, name: str
    ) -> Any:
        """`old += value`, or the like."""
        apply = _in_place(operation)
        if type(old) is not np.ndarray:
            return apply(old, value)
        target = _Target(self, line, old, name)
        target[...] = apply(target[...], value)
        return old

    def each(self, line: int, thing: Any, name: str) -> Iterator[Any]:
        if type(thing) is np.ndarray and thing.ndim == 1:
            array = thing
            thing = (self.load(line, array, i, name) for i in range(len(array)))
        return self.observer.counted(thing)

    def turn(self, line: int) -> None:
        self.observer.work += 1
        self.observer.give_way()
        if self.observer.work > self.observer.most_work:
            raise Endless(
                f"A loop does not end. It was stopped at {quote((self.file, line))}"
            )

    def parallel(
        self,
        line: int,
        name: str,
        body: Any,
        steps: range,
        variables: Variables,
        known: Any,
    ) -> Any:
        body.__code__ = body.__code__.replace(co_name=name)  # for tracebacks
        values = [known.get(variable) for variable, _, _ in variables]
        if (
            self.observer.in_parallel
        ):  # a prange inside a prange is an ordinary loop
            return body(self.observer.counted(steps), *values)
        return self.observer.parallel_loop(
            body, steps, variables, values, self.file
        )

    def call(
        self,
        line: int,
        names: tuple[str, ...],
        function: Any,
        /,
        *args: Any,
        **kw: Any,
    ) -> Any:
        observer, place = self.observer, (self.file, line)
        if function is range or function is len or function is int:
            return function(*args, **kw)
        if str(getattr(function, "__module__", "")).startswith(READY_MADE):
            raise Borrowed(
                f"This calls a ready-made solution, at {quote(place)}\nWrite your own."
            )
        if any(function is atomic for atomic in ATOMICS) and len(args) > 2:
            observer.work, observer.atomic = (
                observer.work + 1,
                observer.atomic or place,
            )
            do = functools.partial(function, *args, **kw)
            return self.plain(
                self.touch(line, args[0], args[1], "atomic", names[1], do)
            )
        if stand_in := self._stand_in(function):
            return stand_in(*args, **kw)
        if (
            form := observer.form(function, self.compiled)
        ) is not function or _is_form(form):
            return form(*args, **kw)
        return self._library_call(line, names, function, args, kw)

    def _library_call(
        self,
        line: int,
        names: tuple[str, ...],
        function: Any,
        args: Any,
        kw: Any,
    ) -> Any:
        name, owner = (
            getattr(function, "__name__", ""),
            getattr(function, "__self__", None),
        )
        if name not in LOOKS or isinstance(function, np.ufunc):
            cost = 0 if name in MOVES else VECTOR_COST
            for label, thing in zip(names, (owner, *args), strict=False):
                self.whole(line, thing, label, cost)
                if type(thing) in CONTAINERS and thing is not owner:
                    self.observer.work += len(thing or ()) * cost
        do = functools.partial(function, *args, **kw)
        if name in CHANGES and type(owner) is np.ndarray:
            return self.touch(line, owner, ..., "write", names[0], do)
        if name in CHANGES and type(owner) in CONTAINERS:
            return self.touch(line, owner, ..., "resize", names[0], do)
        if (
            isinstance(function, np.ufunc) and len(args) > function.nin
        ):  # it was given its output
            return self.touch(line, args[-1], ..., "write", names[-1], do)
        if type(value := do()) is np.ndarray:
            if args and type(args[0]) in (list, tuple) and name in JOINS:
                self.observer.work += value.size * VECTOR_COST
            self.observer.largest = max(self.observer.largest, value.size)
            if (
                function in (np.empty, np.empty_like)
                and value.dtype.kind in "iuf"
            ):
                value.ravel("K").view(np.uint8)[:] = self.observer.garbage
            elif function in (np.empty, np.empty_like) and value.dtype == bool:
                value[...] = self.observer.garbage
        return self.plain(value)

    def _stand_in(self, function: Any) -> Callable[..., Any] | None:
        observer, owner = self.observer, getattr(function, "__self__", function)
        if function is numba.prange:
            return range
        if function is numba.get_thread_id:
            return lambda: observer.thread
        if function is numba.get_num_threads:
            return lambda: observer.team
        if function is numba.set_num_threads:
            return lambda threads: setattr(observer, "team", threads)
        if function is schedules.chunks:
            return observer.chunks
        if (
            owner is numba.typed.List
        ):  # whose every method would have to be compiled
            return list if function is owner else lambda *types, **options: []
        if owner is numba.typed.Dict:
            return dict if function is owner else lambda *types, **options: {}
        return None


def _is_form(function: Any) -> bool:
    """What is defined inside a form is a form already."""
    return (
        type(function) is FunctionType
        and HOOKS in function.__code__.co_freevars
    )


@functools.cache
def _in_place(operation: str) -> Callable[[Any, Any], Any]:
    return getattr(
        operator,
        "i" + IN_PLACE.get(operation, operation.removeprefix("Bit").lower()),
    )


def _is_basic(index: Any) -> bool:
    parts = index if type(index) is tuple else (index,)
    return not any(isinstance(part, np.ndarray | list) for part in parts)


class _Target:
    """The left side of an assignment. In `a[i] += x`, the read and the write are two steps."""

    def __init__(self, hooks: Hooks, line: int, thing: Any, name: str) -> None:
        self.hooks, self.line, self.thing, self.name = hooks, line, thing, name

    def __getitem__(self, index: Any) -> Any:
        value = self.hooks.load(self.line, self.thing, index, self.name)
        if type(value) is np.ndarray and type(self.thing) is np.ndarray:
            return self.hooks.whole(self.line, value, self.name).copy()
        return value

    def __setitem__(self, index: Any, value: Any) -> None:
        hooks, thing = self.hooks, self.thing
        many = type(thing) is np.ndarray and (
            type(index) is not int or thing.ndim > 1
        )
        hooks.observer.work += (
            max(np.size(thing[index]) * VECTOR_COST, 1) if many else 1
        )
        hooks.whole(self.line, value, "the value", 0)

        def write() -> None:
            try:
                thing[index] = value
            except OverflowError:
                if not hooks.compiled:
                    raise
                thing[index] = np.array(value).astype(
                    thing.dtype
                )  # compiled code wraps around

        is_new = type(thing) is dict and index not in thing
        hooks.touch(
            self.line,
            thing,
            index,
            "resize" if is_new else "write",
            self.name,
            write,
        )
