"""Which statements of a notebook an answer depends on.

This is a backward program slice, by names. Whatever is left out, such as a
student's own experiments, costs the grader no time and no crash.
"""

import ast
import re
from collections.abc import Iterator
from itertools import chain

from labkit.grading.cells import Cell, is_answer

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
# These cell magics run plain Python, and only measure or silence it.
WRAPPER = re.compile(r"\s*%%(time|timeit|capture|prun|memit)\b")


def without_wrappers(source: str) -> str:
    """Blank out magics such as %%time, keeping the numbers of the lines.

    Under them, a check cannot read a function's source.
    """
    lines = source.split("\n")
    for number, line in enumerate(lines):
        if WRAPPER.match(line):
            lines[number] = ""
        elif line.strip() and not line.lstrip().startswith("#"):
            break
    return "\n".join(lines)


def statements(cell: Cell) -> list[ast.stmt]:
    """Parse a cell as plain Python, keeping the numbers of its lines.

    A cell that cannot be read has no statements.
    """
    if cell.get("cell_type") != "code":
        return []
    first, _, rest = cell["source"].partition("\n")
    match = re.fullmatch(r"%%writefile +(?P<module>\w+)\.py\s*", first)
    if match:
        module = match["module"]
        write = f"open('{module}.py', 'w').write({rest!r})"
        return ast.parse(f"{_file(module)} = {write}").body
    # Jupyter forgets the names of such a cell: it is only an experiment.
    if first.startswith("%%timeit") and not is_answer(cell):
        return []
    source = without_wrappers(cell["source"])
    if source.lstrip().startswith("%%"):
        return []
    # Remove magics and shell commands, but keep what %time would run.
    source = re.sub(r"(?m)^(%time +|[%!].*)", "", source)
    try:
        return ast.parse(source).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return []


def _file(module: str) -> str:
    """Make up a name that stands for a module's file.

    Writing the file binds the name, and importing the module uses it.
    """
    return f"_wrote_{_top_level(module)}"


def _top_level(dotted_name: str) -> str:
    return dotted_name.partition(".")[0]


def _outside_functions(node: ast.AST) -> Iterator[ast.AST]:
    yield node
    if not isinstance(node, SCOPES):
        for child in ast.iter_child_nodes(node):
            yield from _outside_functions(child)


def binds(*program: ast.stmt) -> set[str]:
    """Return the names that the statements give a value."""
    names = set()
    for node in chain.from_iterable(map(_outside_functions, program)):
        if isinstance(node, DEFINITIONS):
            names.add(node.name)
        elif isinstance(node, ast.alias):
            names.add(_top_level(node.asname or node.name))
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _uses(statement: ast.stmt) -> set[str]:
    """Return the names that it reads, other than its own local variables."""
    read: set[str] = set()
    local: set[str] = set()
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            if isinstance(node.ctx, ast.Store):
                local.add(node.id)
            else:
                read.add(node.id)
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
    """Return the names whose values it may change without binding them.

    Examples are `a[i] = x`, `a.sort()`, `fill(a)`, and `fill()`.
    """
    changed: list[ast.AST] = []
    for node in _outside_functions(statement):
        if isinstance(node, ast.Subscript | ast.Attribute):
            if isinstance(node.ctx, ast.Store):
                changed.append(node.value)
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            call = node.value
            changed.append(call.func)
            changed += [arg for arg in call.args if isinstance(arg, ast.Name)]
    names = set()
    for expression in changed:
        for node in ast.walk(expression):
            if isinstance(node, ast.Name):
                names.add(node.id)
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
    """Return the statements of `program` that must run, in their order.

    These are `start`, and all that it and the last values of `names` depend
    on. The statements in `done` have run already.
    """
    functions: dict[str, ast.stmt] = {}
    variables = set()
    for statement in program:
        if isinstance(statement, ast.FunctionDef):
            functions[statement.name] = statement
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            variables |= binds(statement)
    bound = [binds(statement) for statement in program]
    changed = [_may_change(each, functions) & variables for each in program]

    chosen: set[int] = set()
    end = len(program)
    # Each name is wanted with the value that it has before that place.
    wanted = [(name, end) for name in names]

    def take(place: int) -> None:
        statement = program[place]
        if place in chosen or statement in done:
            return
        chosen.add(place)
        # A function looks names up only when it is called.
        used_at = end if isinstance(statement, DEFINITIONS) else place
        for name in _uses(statement):
            wanted.append((name, used_at))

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
