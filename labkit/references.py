"""What a function's code refers to: the helpers and constants that Numba compiles into it."""

import dis
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

LIBRARIES = ("numba", "numpy", "llvmlite")  # a user does not edit these


def reachable(*starts: Any) -> Iterator[Any]:
    """These values, all that their code refers to, all that that refers to, and so on."""
    seen: dict[
        int, Any
    ] = {}  # holds on to the values, so that no id is used twice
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
            if (value.__module__ or "").split(".")[0] not in LIBRARIES:
                waiting.extend([value.__code__, value.__defaults__])
                waiting.extend(
                    _used_by(
                        value.__code__, value.__globals__ | _closure(value)
                    )
                )
        elif type(value).__module__.startswith("numba.") and hasattr(
            value, "__wrapped__"
        ):
            waiting.append(
                value.__wrapped__
            )  # the Python function inside a compiled one
        elif isinstance(value, CodeType):
            waiting.extend(value.co_consts)


def _closure(function: FunctionType) -> dict[str, Any]:
    variables = {}
    for name, cell in zip(
        function.__code__.co_freevars, function.__closure__ or (), strict=True
    ):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return variables


def _used_by(code: CodeType, variables: dict[str, Any]) -> Iterator[Any]:
    """The value of each outer name in the code. For `module.f`, that is f."""
    value = None
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            value = variables.get(step.argval)
            yield value
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(
            value, ModuleType
        ):
            value = getattr(value, step.argval, None)
            yield value
        elif step.opname != "EXTENDED_ARG":
            value = None
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _used_by(constant, variables)
