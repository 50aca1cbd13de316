"""The variables that a `prange` loop assigns, and which are reductions.

As in Numba, each thread has its own copy of every such variable. After the
loop, the copies are merged only for a reduction.
"""

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Reduction(NamedTuple):
    identity: int | None  # where a thread starts. None: at the old value
    merge: Callable[[Any, Any], object]


REDUCTIONS = {  # by the name of the operator in `ast`, or of the function
    "Add": Reduction(0, operator.add),
    "Sub": Reduction(0, operator.add),
    "Mult": Reduction(1, operator.mul),
    "Div": Reduction(1, operator.mul),
    "max": Reduction(None, max),
    "min": Reduction(None, min),
    "BitOr": Reduction(None, operator.or_),
    "BitAnd": Reduction(None, operator.and_),
}

# For each name, the expressions that it is set to. None stands for a value that
# has no expression, such as that of a `for` loop's variable.
Assignments = dict[str, list[ast.expr | None]]


class LoopVariable(NamedTuple):
    name: str
    operation: str  # by which it is updated, or ""
    line: int

    def start(self, before: object) -> object:
        """The value with which a thread's copy starts."""
        reduction = REDUCTIONS.get(self.operation)
        if not reduction or reduction.identity is None or before is None:
            return before
        if isinstance(before, np.ndarray):
            return np.full_like(before, reduction.identity)
        return reduction.identity

    def merge(self, before: object, copies: list[object]) -> object:
        """The value after the loop. Only a reduction changes it."""
        reduction = REDUCTIONS.get(self.operation)
        if not reduction:
            return before
        merged = functools.reduce(reduction.merge, copies, before)
        if not isinstance(before, np.ndarray):
            return merged
        before[...] = merged
        return before


def variables_of(loop: ast.For) -> list[LoopVariable]:
    assignments: Assignments = {}
    lines: dict[str, int] = {}
    values: dict[ast.AST, ast.expr] = {}  # by the target that gets them
    for node in ast.walk(loop):  # a statement comes before its parts
        value = values.get(node)
        if isinstance(node, ast.AugAssign):
            values[node.target] = ast.BinOp(node.target, node.op, node.value)
        elif isinstance(node, ast.Assign):
            values.update(dict.fromkeys(node.targets, node.value))
        elif isinstance(node, ast.Tuple) and isinstance(value, ast.Tuple):
            values.update(zip(node.elts, value.elts, strict=False))
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            assignments.setdefault(node.id, []).append(value)
            lines[node.id] = node.lineno
    return [
        LoopVariable(name, _update_operation(name, assignments), line)
        for name, line in lines.items()
    ]


def _update_operation(name: str, assignments: Assignments) -> str:
    """The operation that makes each new value from the old one, or ""."""

    def operation(node: ast.expr | None, followed: set[str]) -> str | None:
        """None if the node does not use the old value; "" if it is that."""
        if isinstance(node, ast.Name):
            if node.id == name:
                return ""
            values = assignments.get(node.id, [])
            if node.id in followed or len(values) != 1:
                return None
            return operation(values[0], followed | {node.id})
        if isinstance(node, ast.BinOp):
            kind = type(node.op).__name__
            operands = [node.left, node.right]
        elif isinstance(node, ast.Call):
            kind = ast.unparse(node.func)
            operands = node.args if kind in ("max", "min") else []
        else:
            return None
        for operand in operands:
            if operation(operand, followed) is not None:
                return kind
        return None

    kinds = [operation(value, set()) for value in assignments[name]]
    if None in kinds:
        return ""
    return kinds[0] or ""
