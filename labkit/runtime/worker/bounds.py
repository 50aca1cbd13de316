"""Finding a bad index in compiled code, in a worker that is thrown away afterwards.

Numba can check indices, but its error names no line, index or size, and is lost inside a `prange`.
So we hook its compiler: a failed check writes all three to the crash report, and ends the process.
"""

import ctypes
import linecache
from typing import Any

from labkit.compat import numba as numba_compat
from labkit.runtime.worker.failures import BAD_INDEX, Frame, place
from labkit.user_code import function_at, is_own_file

ENVIRONMENT = {"LABKIT_CHECK_INDICES": "1", "NUMBA_BOUNDSCHECK": "1"}
_latest_call = ctypes.c_char_p(
    b"a call into compiled code"
)  # the user's line that made it


def check_all_indices(report: int) -> None:
    """From now on, what Numba compiles reports a bad index to the file descriptor `report`."""
    from llvmlite import ir

    cgutils = numba_compat.CGUTILS.get()
    lower_statement = numba_compat.LOWER_STATEMENT.get()
    lines = [""]
    text, word = cgutils.voidptr_t, ir.IntType(32)
    latest_call = cgutils.intp_t(ctypes.addressof(_latest_call))

    def lower_and_note_line(lowerer: Any, statement: Any) -> None:
        file, number, builder = (
            statement.loc.filename,
            statement.loc.line,
            lowerer.builder,
        )
        line = ""
        if is_own_file(file) and (
            source := linecache.getline(file, number or 0).strip()
        ):
            line = place(Frame(file, number, function_at(file, number), source))
        if (
            line
            and getattr(getattr(statement, "value", None), "op", "") == "call"
        ):
            note = lowerer.context.insert_const_string(builder.module, line)
            builder.store(
                note, builder.inttoptr(latest_call, text.as_pointer())
            )
        lines.append(line)
        try:
            lower_statement(lowerer, statement)
        finally:
            lines.pop()

    def check(
        context: Any, builder: Any, index: Any, size: Any, axis: Any = None
    ) -> None:
        def call(name: str, kinds: list[Any], *values: Any) -> None:
            kind = ir.FunctionType(
                word, kinds, var_arg=len(values) > len(kinds)
            )
            builder.call(
                cgutils.get_or_insert_function(builder.module, kind, name),
                values,
            )

        with cgutils.if_unlikely(
            builder, builder.icmp_unsigned(">=", index, size)
        ):
            if lines[-1]:
                line = context.insert_const_string(builder.module, lines[-1])
            else:  # inside a library's function
                line = builder.load(
                    builder.inttoptr(latest_call, text.as_pointer())
                )
            negative = builder.icmp_signed(
                "<", index, index.type(0)
            )  # Numba has added the size
            given = builder.select(negative, builder.sub(index, size), index)
            form = context.insert_const_string(
                builder.module, BAD_INDEX + " %ld %ld %s\n"
            )
            call("dprintf", [word, text], word(report), form, given, size, line)
            call("_exit", [word], word(1))

    numba_compat.replace_bounds_check(check, lower_and_note_line)
