"""A function's *Python form* is plain Python that reports to an observer.

It reports its work and its accesses to arrays. Whatever it calls is looked up
as it runs, so helpers are followed wherever they are defined.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import FunctionType, MethodType
from typing import Any

import numba
import numba.typed
import numpy as np
from numba.extending import is_jitted

from labkit.checking.loop_variables import LoopVariable
from labkit.checking.numba_rules import as_numpy_takes_it, is_closed_to_us
from labkit.checking.observer import (
    AccessKind,
    Container,
    Endless,
    Index,
    Observer,
    Place,
    Value,
)
from labkit.checking.rewriting import DIVISIONS, HOOKS, rewritten
from labkit.compat import numba as numba_compat
from labkit.errors import LabError
from labkit.parallel import atomics, schedules
from labkit.user_code import is_own_code

READY_MADE = (  # the modules that hold solutions
    "labkit.algorithms",
    "labkit.runtime.running",
    "labkit.simulator.projection",
    "networkx",
    "scipy.sparse.csgraph",
)
ATOMICS = (atomics.atomic_add, atomics.atomic_min, atomics.compare_and_swap)
CONTAINERS = (list, set, dict)

# The work for each element in an operation on a whole array. One step of a
# loop costs 1.
VECTOR_COST = 0.25

# Library calls that read no element, or very few.
READS_NOTHING = {
    "len",
    "isinstance",
    "print",
    "enumerate",
    "zip",
    "append",
    "add",
    "searchsorted",
    "empty_like",
    "zeros_like",
    "ones_like",
    "full_like",
    "asarray",
    "reshape",
    "ravel",
    "view",
}
# Those that join a list's arrays.
JOINS = {"array", "concatenate", "hstack", "vstack", "stack"}
# Those that only move data.
MOVES = {"copy", "astype", "ascontiguousarray"}
# Methods that change their array or container.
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

# Where the modules `ast` and `operator` name an operation differently.
OPERATOR_NAMES = {"Mult": "mul", "Div": "truediv", "MatMult": "matmul"}

# Every access needs a Place, and finding one is faster than making it.
_place = functools.lru_cache(1024)(Place)


class Borrowed(LabError):
    """The function calls a ready-made solution."""


def python_form(
    function: Any, observer: Observer, compiled: bool = False
) -> Callable[..., Any]:
    """The Python form of a student's function. Anything else stays as it is.

    `compiled` says that compiled code calls it.
    """
    if isinstance(function, functools.partial):
        inner = python_form(function.func, observer, compiled)
        return functools.partial(inner, *function.args, **function.keywords)
    if isinstance(function, MethodType):
        inner = python_form(function.__func__, observer, compiled)
        if inner is function.__func__:
            return function
        return MethodType(inner, function.__self__)
    if not (is_jitted(function) or isinstance(function, FunctionType)):
        return function
    key = (function, compiled)
    if key not in observer.forms:
        observer.forms[key] = _new_form(function, observer, compiled)
    return observer.forms[key]


def _new_form(
    function: Any, observer: Observer, compiled: bool
) -> Callable[..., Any]:
    plain = getattr(function, "py_func", function)
    if not is_own_code(function) or _is_form(plain):
        return function
    is_compiled = compiled or plain is not function
    hooks = Hooks(observer, plain.__code__.co_filename, is_compiled)
    form = rewritten(plain, hooks, numba_compat.is_parallel(function))
    if form is None:
        observer.unseen = (
            f"The source code of {plain.__name__} cannot be read. "
            "Define it in a notebook or a file."
        )
        return function
    return form


def _is_form(function: object) -> bool:
    """A function that is defined inside a Python form is one already."""
    if type(function) is not FunctionType:
        return False
    return HOOKS in function.__code__.co_freevars


@dataclass
class Hooks:
    """What `rewriting.py` makes a function call.

    `line` is the student's line, and `name` is what the code there calls the
    array or container.
    """

    observer: Observer
    file: str
    compiled: bool  # whether the real function is

    def widened(self, value: object) -> Any:
        """Numba widens small integers where NumPy overflows. So does Python."""
        if self.compiled and isinstance(value, np.generic):
            return value.item()
        return value

    def access(
        self,
        line: int,
        thing: Container,
        index: Index,
        kind: AccessKind,
        name: str,
        do: Callable[[], Value],
    ) -> Value:
        """Carry out an access, and report it if it could be part of a race."""
        if not self.observer.in_parallel:
            return do()
        if type(thing) is np.ndarray and not thing.flags.writeable:
            return do()
        place = _place(self.file, line)
        return self.observer.access(thing, index, kind, name, place, do)

    def load(self, line: int, thing: Container, index: Index, name: str) -> Any:
        """The hook for reading `thing[index]`."""
        value = thing[index]
        if type(thing) is not np.ndarray and type(thing) not in CONTAINERS:
            return value
        if type(value) is not np.ndarray:
            self.observer.work += 1
        elif value.base is not None and _is_basic(index):
            return value  # a view: nothing has been read yet
        else:
            self.observer.work += value.size * VECTOR_COST
        if self.observer.in_parallel:
            # Read it again, since another thread may run first.
            value = self.access(
                line, thing, index, "read", name, lambda: thing[index]
            )
        return self.widened(value)

    def target(self, line: int, thing: object, name: str) -> object:
        """The hook for `thing` in `thing[index] = value`."""
        if type(thing) in (np.ndarray, list, dict):
            return _Target(self, line, thing, name)
        return thing

    def whole(
        self, line: int, thing: Any, name: str, cost: float = VECTOR_COST
    ) -> Any:
        """The hook for an operand. If it is an array, all of it is read."""
        if type(thing) is np.ndarray:
            self.observer.work += thing.size * cost
            self.access(line, thing, ..., "read", name, lambda: None)
        return thing

    def invert(self, line: int, value: Any) -> object:
        """The hook for `~value`. On a bool, Numba takes that as `not`."""
        if self.compiled and isinstance(value, bool):
            return not value
        return ~value

    def divide(self, line: int, left: Any, operation: str, right: Any) -> Any:
        """The hook for `/`, `//` and `%`.

        In a parallel loop, Numba lets a division by zero pass, as NumPy does.
        Where it would not, the run of the compiled function shows that.
        """
        apply = _operator(operation)
        try:
            return apply(left, right)
        except ZeroDivisionError:
            if not self.compiled:
                raise
            return apply(np.asarray(left), right).item()

    def update(
        self, line: int, old: object, operation: str, value: object, name: str
    ) -> object:
        """The hook for `old += value`, and the like."""
        apply = _operator(operation, in_place=True)
        if type(old) is not np.ndarray:
            if operation in DIVISIONS:
                return self.divide(line, old, operation, value)
            return apply(old, value)
        target = _Target(self, line, old, name)
        target[...] = apply(target[...], value)
        return old

    def each(self, line: int, thing: Container, name: str) -> Iterator[object]:
        """The hook for `for x in thing`."""
        if type(thing) is np.ndarray and thing.ndim == 1:
            array = thing
            thing = (self.load(line, array, i, name) for i in range(len(array)))
        return self.observer.counted(thing)

    def repeat(self, line: int) -> None:
        """The hook at the start of each round of a `while` loop."""
        self.observer.work += 1
        self.observer.give_way()
        if self.observer.work > self.observer.most_work:
            quoted = _place(self.file, line).quote()
            raise Endless(f"A loop does not end. It was stopped at {quoted}")

    def parallel(
        self,
        line: int,
        function_name: str,
        body: FunctionType,
        steps: range,
        fields: Iterable[tuple[str, str, int]],
        known: dict[str, object],
    ) -> Iterable[object]:
        """The hook for a `prange` loop. `known` holds the caller's locals."""
        # In a traceback, the loop should have its function's name.
        body.__code__ = body.__code__.replace(co_name=function_name)
        variables = [LoopVariable(*each) for each in fields]
        values = [known.get(variable.name) for variable in variables]
        if self.observer.in_parallel:
            # A prange inside a prange is an ordinary loop.
            return body(self.observer.counted(steps), *values)
        return self.observer.parallel_loop(
            body, steps, variables, values, self.file
        )

    def call(
        self,
        line: int,
        names: tuple[str, ...],
        function: Callable[..., Any],
        /,
        *args: Any,
        **kwargs: object,
    ) -> object:
        """The hook for a call.

        `names` has the name of a method's owner, and then the arguments' names.
        """
        if function is range and self.compiled:
            return range(*map(int, args))  # Numba takes floats too
        if function is range or function is len or function is int:
            return function(*args, **kwargs)  # the commonest, so no more tests
        observer = self.observer
        if str(getattr(function, "__module__", "")).startswith(READY_MADE):
            raise Borrowed(
                "This calls a ready-made solution, at "
                f"{_place(self.file, line).quote()}\nWrite your own."
            )
        if any(function is atomic for atomic in ATOMICS) and len(args) > 2:
            observer.work += 1
            if not observer.first_atomic:
                observer.first_atomic = _place(self.file, line)
            array, index = args[:2]
            do = functools.partial(function, *args, **kwargs)
            value = self.access(line, array, index, "atomic", names[1], do)
            return self.widened(value)
        stand_in = self._stand_in(function)
        if stand_in:
            return stand_in(*args, **kwargs)
        form = python_form(function, observer, self.compiled)
        if form is not function or _is_form(form):
            return form(*args, **kwargs)
        return self._library_call(line, names, function, args, kwargs)

    def _library_call(
        self,
        line: int,
        names: tuple[str, ...],
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, object],
    ) -> object:
        """Call code that cannot be watched, and guess what it accesses."""
        if self.compiled:
            function, args, kwargs = as_numpy_takes_it(function, args, kwargs)
        if is_closed_to_us(function):
            self.observer.unseen = (
                "A check cannot look into the compiled code that is called at "
                f"{_place(self.file, line).quote()}"
            )
        name = getattr(function, "__name__", "")
        owner: Container = getattr(function, "__self__", None)
        if name not in READS_NOTHING or isinstance(function, np.ufunc):
            cost = 0 if name in MOVES else VECTOR_COST
            for label, thing in zip(names, (owner, *args), strict=False):
                self.whole(line, thing, label, cost)
                if type(thing) in CONTAINERS and thing is not owner:
                    self.observer.work += len(thing) * cost

        do = functools.partial(function, *args, **kwargs)
        if name in CHANGES and type(owner) is np.ndarray:
            return self.access(line, owner, ..., "write", names[0], do)
        if name in CHANGES and type(owner) in CONTAINERS:
            return self.access(line, owner, ..., "resize", names[0], do)
        if isinstance(function, np.ufunc) and len(args) > function.nin:
            # The last argument is the array for its output.
            return self.access(line, args[-1], ..., "write", names[-1], do)

        value = do()
        if type(value) is np.ndarray:
            if name in JOINS and args and type(args[0]) in (list, tuple):
                self.observer.work += value.size * VECTOR_COST
            self.observer.largest = max(self.observer.largest, value.size)
            if function in (np.empty, np.empty_like):
                _fill_with_garbage(value, self.observer.garbage)
        return self.widened(value)

    def _stand_in(self, function: object) -> Callable[..., object] | None:
        """What to call in place of a function that needs compiled code."""
        observer = self.observer
        if function is numba.prange:
            return range
        if function is numba.get_thread_id:
            return lambda: observer.thread
        if function is numba.get_num_threads:
            return lambda: observer.thread_count
        if function is numba.set_num_threads:
            return lambda threads: setattr(observer, "thread_count", threads)
        if function is schedules.chunks:
            return observer.chunks
        # Every method of Numba's containers would have to be compiled.
        owner = getattr(function, "__self__", function)
        if owner is numba.typed.List:
            return list if function is owner else lambda *types, **options: []
        if owner is numba.typed.Dict:
            return dict if function is owner else lambda *types, **options: {}
        return None


def _fill_with_garbage(array: np.ndarray, byte: int) -> None:
    if array.dtype == bool:
        array[...] = byte
    elif array.dtype.kind in "iuf":  # integers and floats
        array.ravel("K").view(np.uint8)[:] = byte


@functools.cache
def _operator(operation: str, in_place: bool = False) -> Callable[..., Any]:
    """For the name of `ast.Add`: `operator.add`, or `operator.iadd`."""
    usual_name = operation.removeprefix("Bit").lower()
    name = OPERATOR_NAMES.get(operation, usual_name)
    return getattr(operator, f"i{name}" if in_place else name)


def _is_basic(index: Index) -> bool:
    """Whether NumPy gives a view for this index, and not a copy."""
    parts = index if type(index) is tuple else (index,)
    return not any(isinstance(part, np.ndarray | list) for part in parts)


@dataclass
class _Target:
    """The left side of an assignment.

    In `a[i] += x`, the read and the write are two steps.
    """

    hooks: Hooks
    line: int
    thing: Container
    name: str

    def __getitem__(self, index: Index) -> object:
        value = self.hooks.load(self.line, self.thing, index, self.name)
        if type(value) is np.ndarray and type(self.thing) is np.ndarray:
            return self.hooks.whole(self.line, value, self.name).copy()
        return value

    def __setitem__(self, index: Index, value: object) -> None:
        hooks = self.hooks
        thing = self.thing
        is_array = type(thing) is np.ndarray
        if is_array and (type(index) is not int or thing.ndim > 1):
            hooks.observer.work += max(np.size(thing[index]) * VECTOR_COST, 1)
        else:
            hooks.observer.work += 1
        hooks.whole(self.line, value, "the value", cost=0)

        def write() -> None:
            try:
                thing[index] = value
            except OverflowError:
                if not hooks.compiled:
                    raise
                # Compiled code wraps around.
                thing[index] = np.array(value).astype(thing.dtype)

        is_new_key = type(thing) is dict and index not in thing
        kind: AccessKind = "resize" if is_new_key else "write"
        hooks.access(self.line, thing, index, kind, self.name, write)
