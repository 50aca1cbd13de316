"""The helpers and constants that Numba compiles into a function."""

import dis
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

LIBRARIES = ("numba", "numpy", "llvmlite")  # a user does not edit these


def reachable(*starts: object) -> Iterator[Any]:
    """These values, and all that their code refers to, directly or not."""
    # This holds on to the values, so that no id is used twice.
    seen: dict[int, object] = {}
    waiting = list(starts)
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        yield value
        if isinstance(value, tuple):
            waiting.extend(value)
        elif isinstance(value, FunctionType):
            package = (value.__module__ or "").split(".")[0]
            if package not in LIBRARIES:
                variables = value.__globals__ | _closure(value)
                waiting.extend([value.__code__, value.__defaults__])
                waiting.extend(_used_by(value.__code__, variables))
        elif type(value).__module__.startswith("numba."):
            if hasattr(value, "__wrapped__"):
                # This is the Python function inside a compiled one.
                waiting.append(value.__wrapped__)
        elif isinstance(value, CodeType):
            waiting.extend(value.co_consts)


def _closure(function: FunctionType) -> dict[str, object]:
    names = function.__code__.co_freevars
    cells = function.__closure__ or ()
    variables = {}
    for name, cell in zip(names, cells, strict=True):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return variables


def _used_by(code: CodeType, variables: dict[str, object]) -> Iterator[object]:
    """The value of each outer name in the code. For `module.f`, that is f."""
    value = None
    for step in dis.get_instructions(code):
        loads_attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            value = variables.get(step.argval)
            yield value
        elif loads_attribute and isinstance(value, ModuleType):
            value = getattr(value, step.argval, None)
            yield value
        elif step.opname != "EXTENDED_ARG":
            value = None
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _used_by(constant, variables)
