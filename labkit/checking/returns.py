"""A helper whose `return` is missing, which shows only as a wrong answer."""

import ast
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

from labkit.checking.rewriting import Definition, definition_of
from labkit.references import reachable
from labkit.user_code import is_own_code


def missing_return(function: Callable[..., Any]) -> str:
    """Name a helper that gives no value, although its caller uses one."""
    for caller in reachable(function):
        if not _is_own_function(caller):
            continue
        for name in _used_calls(caller):
            helper = caller.__globals__.get(name)
            helper = getattr(helper, "py_func", helper)
            if _is_own_function(helper) and _gives_nothing(helper):
                return (
                    f"{name} returns nothing, and {caller.__name__} uses its "
                    "value. Is a `return` missing?"
                )
    return ""


def _is_own_function(thing: object) -> bool:
    return inspect.isfunction(thing) and is_own_code(thing)


def _nodes(definition: Definition | None) -> list[ast.AST]:
    return list(ast.walk(definition)) if definition else []


def _used_calls(function: FunctionType) -> list[str]:
    """The outer names that it calls, except in a statement of their own."""
    nodes = _nodes(definition_of(function.__code__))
    statements = [node.value for node in nodes if isinstance(node, ast.Expr)]
    names = []
    for node in nodes:
        if isinstance(node, ast.Call) and node not in statements:
            if isinstance(node.func, ast.Name):
                names.append(node.func.id)
    own_variables = function.__code__.co_varnames
    return [name for name in names if name not in own_variables]


def _gives_nothing(function: FunctionType) -> bool:
    definition = definition_of(function.__code__)
    if not isinstance(definition, ast.FunctionDef):
        return False  # it is a lambda, or its source is unknown
    for node in _nodes(definition):
        if isinstance(node, ast.Return) and node.value:
            return False
    return not inspect.isgeneratorfunction(function)
