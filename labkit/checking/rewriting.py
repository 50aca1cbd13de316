"""Rewriting a function, so that it calls a hook for all that a check must see.

    a[i]           load(a, i)
    a[i] = x       target(a)[i] = x
    a + b          whole(a) + whole(b)
    a / b          divide(whole(a), whole(b))
    f(x)           call(f, x)
    for x in a     for x in each(a)
    a prange loop  a function, which each thread calls

`instrument.py` has the hooks.
"""

import ast
import functools
import linecache
from collections.abc import Iterable
from types import CellType, CodeType, FunctionType
from typing import Any, cast

import numba

from labkit.checking.loop_variables import variables_of

# Names in the rewritten code.
HOOKS = "_labkit_hooks"
LOOP_BODY = "_labkit_hooks_thread"
ITERATIONS = "_labkit_iterations"

DIVISIONS = ("Div", "FloorDiv", "Mod")  # as the module `ast` names them
LOOKS_AT_ITS_CALLER = ("super", "locals", "globals")  # so no hook may call it

Definition = ast.FunctionDef | ast.Lambda


def rewritten(
    function: FunctionType, hooks: object, parallel: bool
) -> FunctionType | None:
    """The same function with hooks in it, or None if it has no source."""
    old = function.__code__
    prange_names = []
    if parallel:
        prange_names.append("prange")
        for name, value in function.__globals__.items():
            if value is numba.prange:
                prange_names.append(name)
    source = "".join(linecache.getlines(old.co_filename))
    code = _compile(old, old.co_filename, source, tuple(prange_names))
    if code is None:
        return None

    cells = dict(zip(old.co_freevars, function.__closure__ or (), strict=True))
    cells[HOOKS] = CellType(hooks)
    closure = tuple(cells[name] for name in code.co_freevars)
    new = FunctionType(
        code, function.__globals__, None, function.__defaults__, closure
    )
    new.__kwdefaults__ = function.__kwdefaults__
    return new


@functools.lru_cache(256)
def _compile(
    old: CodeType, file: str, source: str, prange_names: tuple[str, ...]
) -> CodeType | None:
    definition = _find(old, source)
    if definition is None:
        return None
    if isinstance(definition, ast.FunctionDef):
        definition.decorator_list = []
    definition.args.defaults = []
    definition.args.kw_defaults = [None] * len(definition.args.kwonlyargs)
    new = _Rewriter(old.co_name, prange_names).visit(definition)

    # Inside another function, it can be given the original's closure, with the
    # hooks added.
    parameters = ", ".join([HOOKS, *old.co_freevars])
    module = ast.parse(f"def outer({parameters}): pass")
    outer = cast(ast.FunctionDef, module.body[0])
    outer.body = [ast.Expr(new) if isinstance(new, ast.Lambda) else new]
    if old.co_name.isidentifier() and old.co_name not in old.co_freevars:
        outer.body.insert(0, ast.Global([old.co_name]))  # it may call itself
    module_code = compile(ast.fix_missing_locations(module), file, "exec")
    outer_code = _last_function_in(module_code)
    return _last_function_in(outer_code)


def _last_function_in(code: CodeType) -> CodeType:
    functions = [each for each in code.co_consts if isinstance(each, CodeType)]
    return functions[-1]


def definition_of(code: CodeType) -> Definition | None:
    return _find(code, "".join(linecache.getlines(code.co_filename)))


def _find(code: CodeType, source: str) -> Definition | None:
    """The definition in the source from which this code was compiled."""
    try:
        tree = ast.parse(source)
    except SyntaxError:
        return None
    found = []
    for node in ast.walk(tree):
        if isinstance(node, Definition):
            name = getattr(node, "name", "<lambda>")
            decorators = getattr(node, "decorator_list", [])
            first_line = min(each.lineno for each in [node, *decorators])
            if name == code.co_name and first_line == code.co_firstlineno:
                found.append(node)
    if len(found) > 1:
        # Of lambdas on one line, take the innermost that holds all the code.
        found = [node for node in found if _holds(node.body, code)]
    return found[-1] if found else None


def _holds(body: Any, code: CodeType) -> bool:
    """Whether all of the code's instructions come from this lambda's body."""
    start = (body.lineno, body.col_offset)
    end = (body.end_lineno, body.end_col_offset)
    return all(
        start <= (line, column) < end
        for line, _, column, end_column in code.co_positions()
        if end_column
    )


def _hook(name: str, at: ast.expr | ast.stmt, *arguments: Any) -> ast.Call:
    """A call of a hook, with the line of `at` as its first argument."""
    method = ast.Attribute(_read(HOOKS), name, ast.Load())
    nodes = [
        each if isinstance(each, ast.expr) else ast.Constant(each)
        for each in (at.lineno, *arguments)
    ]
    return ast.copy_location(ast.Call(method, nodes, []), at)


def _read(variable: str) -> ast.Name:
    return ast.Name(variable, ast.Load())


def _label(node: ast.AST) -> str:
    """What to call an array in a message."""
    return ast.unparse(node)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, name: str, prange_names: tuple[str, ...]) -> None:
        self.name = name
        self.prange_names = prange_names

    def whole(self, node: ast.expr) -> ast.expr:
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
        name = node.target.id
        operation = type(node.op).__name__
        value = _hook("update", node, _read(name), operation, node.value, name)
        return ast.copy_location(ast.Assign([node.target], value), node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.left = self.whole(node.left)
        node.right = self.whole(node.right)
        operation = type(node.op).__name__
        if operation in DIVISIONS:
            return _hook("divide", node, node.left, operation, node.right)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        node.left = self.whole(node.left)
        node.comparators = list(map(self.whole, node.comparators))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        node.operand = self.whole(node.operand)
        if isinstance(node.op, ast.Invert):
            return _hook("invert", node, node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if isinstance(function, ast.Name):
            if function.id in LOOKS_AT_ITS_CALLER:
                return node
        owner = getattr(function, "value", function)
        labels = tuple(map(_label, [owner, *node.args]))
        self.generic_visit(node)
        call = _hook("call", node, labels, node.func, *node.args)
        call.keywords = node.keywords
        return call

    def visit_comprehension(self, node: ast.comprehension) -> ast.AST:
        iterable = node.iter
        label = _label(iterable)
        self.generic_visit(node)
        node.iter = _hook("each", iterable, node.iter, label)
        return node

    def visit_While(self, node: ast.While) -> ast.AST:
        self.generic_visit(node)
        node.body.insert(0, ast.Expr(_hook("repeat", node)))
        return node

    def visit_match_case(self, node: ast.match_case) -> ast.AST:
        """Rewrite only the body, since a pattern may hold no call."""
        block = ast.Module(node.body, [])
        self.generic_visit(block)
        node.body = block.body
        return node

    def visit_For(self, node: ast.For) -> ast.AST | list[ast.stmt]:
        if self.is_prange(node.iter) and not _has_exit(node.body):
            return self.parallel_loop(node)
        label = _label(node.iter)
        self.generic_visit(node)
        node.iter = _hook("each", node, node.iter, label)
        return node

    def is_prange(self, iterable: ast.expr) -> bool:
        if not isinstance(iterable, ast.Call):
            return False
        last_name = _label(iterable.func).split(".")[-1]
        return last_name in self.prange_names

    def parallel_loop(self, loop: ast.For) -> list[ast.stmt]:
        """Turn a loop that assigns `a` and `b` into two statements.

        def body(iterations, a, b): (the loop); return a, b
        a, b = parallel(body, ...)
        """
        variables = variables_of(loop)
        names = "".join(f"{variable.name}, " for variable in variables)
        template = ast.parse(
            f"def {LOOP_BODY}({ITERATIONS}, {names}): return ({names})\n"
            f"({names}) = locals()"
        )
        for node in ast.walk(template):
            ast.copy_location(node, loop)
        body = cast(ast.FunctionDef, template.body[0])
        assignment = cast(ast.Assign, template.body[1])

        steps = self.visit(loop.iter)
        loop.iter = _read(ITERATIONS)
        self.generic_visit(loop)
        body.body.insert(0, loop)

        fields = tuple(map(tuple, variables))  # a constant is a plain tuple
        known = assignment.value
        assignment.value = _hook(
            "parallel", loop, self.name, _read(LOOP_BODY), steps, fields, known
        )
        return template.body


def _has_exit(nodes: Iterable[ast.AST], nested: bool = False) -> bool:
    """Whether a `break` or a `return` leaves a loop with this body.

    Numba runs such a `prange` on one thread.
    """
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            continue
        if isinstance(node, ast.Return):
            return True
        if isinstance(node, ast.Break) and not nested:
            return True
        in_inner_loop = nested or isinstance(node, ast.For | ast.While)
        if _has_exit(ast.iter_child_nodes(node), in_inner_loop):
            return True
    return False
