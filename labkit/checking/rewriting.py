"""Rewriting a function's source, so that it calls a hook for all that a check wants to see.

    a[i]         load(a, i)               f(x)           call(f, x)
    a[i] = x     target(a)[i] = x         a + b          whole(a) + whole(b)
    for x in a   for x in each(a)         a prange loop  a function, which each thread calls

`instrument.py` has the hooks.
"""

import ast
import functools
import linecache
from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import Any

import numba

HOOKS = "_labkit_hooks"
ITERATIONS = "_labkit_iterations"
Definition = ast.FunctionDef | ast.Lambda


def rewritten(
    function: FunctionType, hooks: object, parallel: bool
) -> FunctionType | None:
    """The same function with hooks in it, or None if it has no source."""
    old = function.__code__
    cells = dict(zip(old.co_freevars, function.__closure__ or (), strict=True))
    aliases = [
        name
        for name, value in function.__globals__.items()
        if value is numba.prange
    ]
    source = "".join(linecache.getlines(old.co_filename))
    code = _compile(
        old, old.co_filename, source, ("prange", *aliases) if parallel else ()
    )
    if code is None:
        return None
    cells[HOOKS] = CellType(hooks)
    closure = tuple(cells[name] for name in code.co_freevars)
    new = FunctionType(
        code, function.__globals__, None, function.__defaults__, closure
    )
    new.__kwdefaults__ = function.__kwdefaults__
    return new


@functools.lru_cache(256)
def _compile(
    old: CodeType, file: str, source: str, pranges: tuple[str, ...]
) -> CodeType | None:
    if (definition := _find(old, source)) is None:
        return None
    if isinstance(definition, ast.FunctionDef):
        definition.decorator_list, definition.name = [], old.co_name
    definition.args.defaults = []
    definition.args.kw_defaults = [None] * len(definition.args.kwonlyargs)
    # Inside another function, it can be given the original's closure, and the hooks in it.
    module: Any = ast.parse(
        f"def outer({', '.join([HOOKS, *old.co_freevars])}): pass"
    )
    new = _Rewriter(old.co_name, pranges).visit(definition)
    module.body[0].body = [
        ast.Expr(new) if isinstance(new, ast.Lambda) else new
    ]
    if old.co_name.isidentifier() and old.co_name not in old.co_freevars:
        module.body[0].body.insert(
            0, ast.Global([old.co_name])
        )  # it may call itself
    code = compile(ast.fix_missing_locations(module), file, "exec")
    for _ in range(2):
        code = [each for each in code.co_consts if isinstance(each, CodeType)][
            -1
        ]
    return code


def _find(code: CodeType, source: str) -> Definition | None:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except SyntaxError:
        return None
    found = [
        node
        for node in nodes
        if isinstance(node, Definition)
        and getattr(node, "name", "<lambda>") == code.co_name
        and min(n.lineno for n in [node, *getattr(node, "decorator_list", [])])
        == code.co_firstlineno
    ]
    if (
        len(found) > 1
    ):  # lambdas on one line: take the innermost that holds all the code
        spots = [
            (line, column)
            for line, _, column, end in code.co_positions()
            if end
        ]
        found = [
            node for node in found if all(_holds(node, *spot) for spot in spots)
        ]
    return found[-1] if found else None


def _holds(node: Any, line: int | None, column: int | None) -> bool:
    body = node.body
    return (
        (body.lineno, body.col_offset)
        <= (line, column)
        < (body.end_lineno, body.end_col_offset)
    )


def _hook(name: str, at: Any, *arguments: Any) -> ast.Call:
    method = ast.Attribute(ast.Name(HOOKS, ast.Load()), name, ast.Load())
    nodes: Any = [
        a if isinstance(a, ast.AST) else ast.Constant(a)
        for a in (at.lineno, *arguments)
    ]
    return ast.copy_location(ast.Call(method, nodes, []), at)


def _label(node: ast.AST) -> str:
    """What to call an array in a message."""
    return ast.unparse(node)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, name: str, pranges: tuple[str, ...]) -> None:
        self.name, self.pranges = name, pranges

    def whole(self, node: Any) -> Any:
        if isinstance(node, ast.Constant):
            return node
        label = _label(node)
        return _hook("whole", node, self.visit(node), label)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        label = _label(node.value)
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load):
            return _hook("load", node, node.value, node.slice, label)
        if isinstance(node.ctx, ast.Store):
            node.value = _hook("target", node, node.value, label)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        node.value = self.whole(node.value)
        if not isinstance(node.target, ast.Name):
            node.target = self.visit(node.target)
            return node
        name, operation = node.target.id, type(node.op).__name__
        value = _hook(
            "update",
            node,
            ast.Name(name, ast.Load()),
            operation,
            node.value,
            name,
        )
        return ast.copy_location(ast.Assign([node.target], value), node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.left, node.right = self.whole(node.left), self.whole(node.right)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        node.left, node.comparators = (
            self.whole(node.left),
            list(map(self.whole, node.comparators)),
        )
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        node.operand = self.whole(node.operand)
        return (
            _hook("invert", node, node.operand)
            if isinstance(node.op, ast.Invert)
            else node
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and node.func.id in (
            "super",
            "locals",
            "globals",
        ):
            return node  # these look at their caller
        labels = tuple(
            map(_label, [getattr(node.func, "value", node.func), *node.args])
        )
        self.generic_visit(node)
        call = _hook("call", node, labels, node.func, *node.args)
        call.keywords = node.keywords
        return call

    def visit_comprehension(self, node: ast.comprehension) -> ast.AST:
        label, at = _label(node.iter), node.iter
        self.generic_visit(node)
        node.iter = _hook("each", at, node.iter, label)
        return node

    def visit_While(self, node: ast.While) -> ast.AST:
        self.generic_visit(node)
        node.body.insert(0, ast.Expr(_hook("turn", node)))
        return node

    def visit_match_case(self, node: ast.match_case) -> ast.AST:
        node.body = self.generic_visit(ast.Module(node.body, [])).body  # type: ignore[attr-defined]
        return node  # a pattern may hold no call

    def visit_For(self, node: ast.For) -> Any:
        callee = (
            _label(node.iter.func) if isinstance(node.iter, ast.Call) else ""
        )
        if callee.rpartition(".")[2] in self.pranges and not _has_exit(
            node.body
        ):
            return self.parallel_loop(node)
        label = _label(node.iter)
        self.generic_visit(node)
        node.iter = _hook("each", node, node.iter, label)
        return node

    def parallel_loop(self, loop: ast.For) -> list[Any]:
        """As in Numba, each thread has its own copy of every variable that the loop assigns."""
        variables = _variables(loop)
        names = "".join(f"{name}, " for name, _, _ in variables)
        thread, call = ast.parse(
            f"def {HOOKS}_thread({ITERATIONS}, {names}): return ({names})\n({names}) = None"
        ).body
        for node in (*ast.walk(thread), *ast.walk(call)):
            ast.copy_location(node, loop)
        bounds, loop.iter = (
            self.visit(loop.iter),
            ast.Name(ITERATIONS, ast.Load()),
        )
        self.generic_visit(loop)
        function, values = (
            ast.Name(f"{HOOKS}_thread", ast.Load()),
            ast.parse("locals()", mode="eval"),
        )
        arguments = (
            self.name,
            function,
            bounds,
            variables,
            ast.copy_location(values.body, loop),
        )
        thread.body.insert(0, loop)  # type: ignore[attr-defined]
        call.value = _hook("parallel", loop, *arguments)  # type: ignore[attr-defined]
        return [thread, call]


def _has_exit(nodes: Any, nested: bool = False) -> bool:
    """Numba runs a `prange` with a `break` or a `return` on one thread."""
    return any(
        isinstance(node, ast.Return)
        or (isinstance(node, ast.Break) and not nested)
        or _has_exit(
            ast.iter_child_nodes(node),
            nested or isinstance(node, ast.For | ast.While),
        )
        for node in nodes
        if not isinstance(node, ast.FunctionDef)
    )


def _variables(loop: ast.For) -> tuple[tuple[str, str, int], ...]:
    """Each name that the loop assigns, its operation if it is a reduction, and a line."""
    stores: dict[str, list[Any]] = {}  # the expressions that a name is set to
    lines: dict[str, int] = {}
    values: dict[ast.AST, Any] = {}
    for node in ast.walk(loop):  # a statement comes before its parts
        if isinstance(node, ast.AugAssign):
            values[node.target] = ast.BinOp(node.target, node.op, node.value)
        elif isinstance(node, ast.Assign):
            values |= dict.fromkeys(node.targets, node.value)
        elif isinstance(node, ast.Tuple) and isinstance(
            values.get(node), ast.Tuple
        ):
            values |= zip(node.elts, values[node].elts, strict=False)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            stores.setdefault(node.id, []).append(values.get(node))
            lines[node.id] = node.lineno
    return tuple(
        (name, _reduction(name, stores.get), lines[name]) for name in stores
    )


def _reduction(name: str, stores_of: Callable[[str], Any]) -> str:
    """A variable is a reduction if each new value is made from its old one, by one operation."""

    def operation(node: Any, seen: set[str]) -> str | None:
        if isinstance(node, ast.Name):
            if node.id == name:
                return ""
            values = [] if node.id in seen else stores_of(node.id) or []
            return (
                operation(values[0], seen | {node.id})
                if len(values) == 1
                else None
            )
        if isinstance(node, ast.BinOp):
            kind, parts = type(node.op).__name__, [node.left, node.right]
        elif isinstance(node, ast.Call) and _label(node.func) in ("max", "min"):
            kind, parts = _label(node.func), list(node.args)
        else:
            return None
        return (
            kind
            if any(operation(part, seen) is not None for part in parts)
            else None
        )

    kinds = [operation(value, set()) for value in stores_of(name)]
    return kinds[0] or "" if None not in kinds else ""
