"""Finding a bad index in compiled code, in a worker that is then thrown away.

Numba can check indices, but its error names no line, index or size, and is
lost inside a `prange`. So we hook its compiler: a failed check writes all three
to the crash report, and ends the process.
"""

import ctypes
import linecache
from typing import Any

from labkit.compat import numba as numba_compat
from labkit.runtime.worker.failures import BAD_INDEX, Frame, place
from labkit.user_code import function_at, is_own_file

# The compiler's objects, which have no types of their own for mypy.
Builder = Any  # it writes LLVM's instructions
Value = Any  # a value in those instructions
Statement = Any  # a step of the function that is being compiled

ENVIRONMENT = {"LABKIT_CHECK_INDICES": "1", "NUMBA_BOUNDSCHECK": "1"}

# Compiled code stores here the user's line that made the latest call.
_latest_call = ctypes.c_char_p(b"a call into compiled code")


def _users_line(statement: Statement) -> str:
    """Where the statement is, in words. Empty if it is not the user's."""
    file = statement.loc.filename
    number = statement.loc.line
    if not is_own_file(file):
        return ""
    source = linecache.getline(file, number or 0).strip()
    if not source:
        return ""
    return place(Frame(file, number, function_at(file, number), source))


def _is_call(statement: Statement) -> bool:
    expression = getattr(statement, "value", None)
    return getattr(expression, "op", "") == "call"


def check_all_indices(report: int) -> None:
    """Make all that Numba compiles from here on report a bad index.

    `report` is the file descriptor that it writes to.
    """
    from llvmlite import ir

    cgutils = numba_compat.CGUTILS.get()
    lower_statement = numba_compat.LOWER_STATEMENT.get()
    c_string = cgutils.voidptr_t
    c_int = ir.IntType(32)
    dprintf = ir.FunctionType(c_int, [c_int, c_string], var_arg=True)
    exit_at_once = ir.FunctionType(c_int, [c_int])
    lines = [""]  # a stack: to compile one statement may compile others

    def latest_call(builder: Builder) -> Value:
        address = cgutils.intp_t(ctypes.addressof(_latest_call))
        return builder.inttoptr(address, c_string.as_pointer())

    def call_c(builder: Builder, name: str, kind: Any, *values: Value) -> None:
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        builder.call(function, values)

    def lower_and_note_line(lowerer: Any, statement: Statement) -> None:
        line = _users_line(statement)
        if line and _is_call(statement):
            builder = lowerer.builder
            note = lowerer.context.insert_const_string(builder.module, line)
            builder.store(note, latest_call(builder))
        lines.append(line)
        try:
            lower_statement(lowerer, statement)
        finally:
            lines.pop()

    def check(
        context: Any,
        builder: Builder,
        index: Value,
        size: Value,
        axis: int | None = None,
    ) -> None:
        is_outside = builder.icmp_unsigned(">=", index, size)
        with cgutils.if_unlikely(builder, is_outside):
            if lines[-1]:
                line = context.insert_const_string(builder.module, lines[-1])
            else:  # inside a library's function
                line = builder.load(latest_call(builder))
            # Numba has added the size to a negative index.
            negative = builder.icmp_signed("<", index, index.type(0))
            given = builder.select(negative, builder.sub(index, size), index)
            template = context.insert_const_string(
                builder.module, BAD_INDEX + " %ld %ld %s\n"
            )
            arguments = [c_int(report), template, given, size, line]
            call_c(builder, "dprintf", dprintf, *arguments)
            call_c(builder, "_exit", exit_at_once, c_int(1))

    numba_compat.replace_bounds_check(check, lower_and_note_line)
