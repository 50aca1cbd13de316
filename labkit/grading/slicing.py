"""Which statements of a notebook an answer depends on: a backward program slice, by names.

Whatever is left out, such as a student's own experiments, costs the grader no time and no crash.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

DEFINITIONS = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
SCOPES = (
    DEFINITIONS
    | ast.Lambda
    | ast.ListComp
    | ast.SetComp
    | ast.DictComp
    | ast.GeneratorExp
)
REBINDING = (
    DEFINITIONS | ast.Assign | ast.AnnAssign | ast.Import | ast.ImportFrom
)


def statements(cell: Any) -> list[ast.stmt]:
    """A cell as plain Python, with its lines' numbers. Nothing, if it cannot be read."""
    if cell.get("cell_type") != "code":
        return []
    first, _, rest = cell["source"].partition("\n")
    if module := re.fullmatch(r"%%writefile +(\w+)\.py\s*", first):
        return ast.parse(
            f"{_file(module[1])} = open('{module[1]}.py', 'w').write({rest!r})"
        ).body
    if first.startswith("%%") and not re.match(r"%%(time|capture)\b", first):
        return []
    source = re.sub(r"(?m)^(%time +|[%!].*)", "", cell["source"])
    try:
        return ast.parse(source).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return []


def _file(module: str) -> str:
    """A name that stands for a module's file: writing it binds the name, and importing uses it."""
    return f"_wrote_{module.partition('.')[0]}"


def _outside_functions(node: ast.AST) -> Iterator[ast.AST]:
    yield node
    if not isinstance(node, SCOPES):
        for child in ast.iter_child_nodes(node):
            yield from _outside_functions(child)


def binds(statement: ast.stmt) -> set[str]:
    names = set()
    for node in _outside_functions(statement):
        if isinstance(node, DEFINITIONS):
            names.add(node.name)
        elif isinstance(node, ast.alias):
            names.add((node.asname or node.name).partition(".")[0])
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _uses(statement: ast.stmt) -> set[str]:
    """The names that it reads, other than its own arguments and local variables."""
    read: set[str] = set()
    local: set[str] = set()
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            (local if isinstance(node.ctx, ast.Store) else read).add(node.id)
        elif isinstance(node, ast.arg):
            local.add(node.arg)
        elif isinstance(node, ast.alias):
            read.add(_file(node.name))
        elif isinstance(node, ast.ImportFrom):
            read.add(_file(node.module or ""))
    if isinstance(statement, ast.Assign):
        local -= binds(statement)  # as in x = x + 1
    return read - local


def _may_change(
    statement: ast.stmt, functions: dict[str, ast.stmt]
) -> set[str]:
    """Names whose values it may change in place: `a[i] = x`, `a.sort()`, `fill(a)`, or `fill()`."""
    changed: list[ast.AST] = []
    for node in _outside_functions(statement):
        if isinstance(node, ast.Subscript | ast.Attribute) and isinstance(
            node.ctx, ast.Store
        ):
            changed.append(node.value)
        elif isinstance(node, ast.Expr) and isinstance(
            call := node.value, ast.Call
        ):
            changed += [
                call.func,
                *(each for each in call.args if isinstance(each, ast.Name)),
            ]
    names = {
        node.id
        for each in changed
        for node in ast.walk(each)
        if isinstance(node, ast.Name)
    }
    for called in names & functions.keys():
        for inner in ast.iter_child_nodes(functions[called]):
            if isinstance(inner, ast.stmt):
                names |= _may_change(inner, {})
    return names


def needed(
    program: list[ast.stmt],
    start: list[ast.stmt],
    names: set[str],
    done: list[ast.stmt],
) -> list[ast.stmt]:
    """`start`, and all of `program` that it and the last values of `names` depend on, in order.

    The statements in `done` have run already.
    """
    functions: dict[str, ast.stmt] = {
        s.name: s for s in program if isinstance(s, ast.FunctionDef)
    }
    bound = [binds(statement) for statement in program]
    data = {
        name
        for s in program
        if isinstance(s, ast.Assign | ast.AnnAssign)
        for name in binds(s)
    }
    changed = [
        _may_change(statement, functions) & data for statement in program
    ]
    chosen: set[int] = set()
    wanted = [
        (name, len(program)) for name in names
    ]  # each as it is before that place

    def take(place: int) -> None:
        if place not in chosen and program[place] not in done:
            chosen.add(place)
            is_late = isinstance(
                program[place], DEFINITIONS
            )  # it looks names up when called
            wanted.extend(
                (name, len(program) if is_late else place)
                for name in _uses(program[place])
            )

    for place, statement in enumerate(program):
        if statement in start or "*" in bound[place]:
            take(place)
    while wanted:
        name, before = wanted.pop()
        for place in reversed(range(before)):
            if name in bound[place] | changed[place]:
                take(place)
            if name in bound[place] and isinstance(program[place], REBINDING):
                break
    return [program[place] for place in sorted(chosen)]
