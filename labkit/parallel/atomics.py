"""Atomic operations on one element of an array, for use inside `prange`.

`a[i] += 1` is a read, an add and a write, and another thread can get between
them. Each function here is one indivisible step of the processor once compiled.
Their Python bodies say what that step does. As in OpenMP, the memory order is
relaxed: other writes become visible to all threads when the parallel loop ends.
"""

from typing import Any

import numpy as np
from numba import TypingError, types
from numba.extending import intrinsic, overload

from labkit.compat import numba as numba_compat
from labkit.compat.names import all_exist, require
from labkit.compiling import Array
from labkit.errors import InputError
from labkit.references import reachable

FLOAT_FOR_INTEGER = (
    "This atomic got a float for an array of integers, which would drop its "
    "fraction. Write int(value), or use atomic_add on an array of floats."
)


def atomic_add(array: Array, i: Any, amount: Any) -> Any:
    """Add to `array[i]`, and return what it held before. In C: `# omp atomic
    capture`.
    """
    before = array[i]
    _refuse_floats(before, amount)
    array[i] = before + amount
    return before


def atomic_min(array: Array, i: Any, value: Any) -> Any:
    """Lower `array[i]` to `value` if that is less, and return what it held
    before.
    """
    before = array[i]
    _refuse_floats(before, value)
    array[i] = min(before, value)
    return before


def compare_and_swap(array: Array, i: Any, expected: Any, new: Any) -> bool:
    """Set `array[i]` to `new` only if it still holds `expected`. Return whether
    it did.
    """
    before = array[i]
    _refuse_floats(before, expected, new)
    swapped = bool(before == expected)
    if swapped:
        array[i] = new
    return swapped


def _refuse_floats(element: object, *values: object) -> None:
    if isinstance(element, np.integer):
        for value in values:
            if isinstance(value, float | np.floating):
                raise InputError(FLOAT_FOR_INTEGER)


# The rest of this file tells Numba which LLVM instruction stands for each
# function.


def _require(array: Any, i: Any, values: list[Any], *elements: type) -> None:
    require(*numba_compat.FOR_ATOMICS)
    is_usable = (
        isinstance(array, types.Array)
        and array.ndim == 1
        and array.mutable
        and isinstance(array.dtype, elements)
        and isinstance(i, types.Integer)
    )
    if not is_usable:
        kinds = [element.__name__.lower() + "s" for element in elements]
        raise TypingError(
            f"This atomic needs a writable 1-D array of {' or '.join(kinds)} "
            "and a whole index."
        )
    has_floats = any(isinstance(value, types.Float) for value in values)
    if has_floats and isinstance(array.dtype, types.Integer):
        raise TypingError(FLOAT_FOR_INTEGER)


def _operands(
    context: Any, builder: Any, signature: Any, args: Any
) -> list[Any]:
    """The element's address, and the other arguments in the element's type."""
    kind, index_kind, *value_kinds = signature.args
    array = context.make_array(kind)(context, builder, args[0])
    index = context.cast(builder, args[1], index_kind, types.intp)
    address = numba_compat.item_pointer(
        context, builder, kind, array, index, index_kind.signed
    )
    operands = [address]
    for value, its_kind in zip(args[2:], value_kinds, strict=True):
        operands.append(context.cast(builder, value, its_kind, kind.dtype))
    return operands


def _read_modify_write(operation: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, value = _operands(context, builder, signature, args)
        return builder.atomic_rmw(operation, address, value, "monotonic")

    return emit


@intrinsic
def _add(typing_context: Any, array: Any, i: Any, amount: Any) -> Any:
    operation = "fadd" if isinstance(array.dtype, types.Float) else "add"
    return array.dtype(array, i, amount), _read_modify_write(operation)


@intrinsic
def _min(typing_context: Any, array: Any, i: Any, value: Any) -> Any:
    return array.dtype(array, i, value), _read_modify_write(
        "min" if array.dtype.signed else "umin"
    )


@intrinsic
def _swap(
    typing_context: Any, array: Any, i: Any, expected: Any, new: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        outcome = builder.cmpxchg(
            *_operands(context, builder, signature, args), "monotonic"
        )
        return builder.extract_value(outcome, 1)

    return types.boolean(array, i, expected, new), emit


@overload(atomic_add, strict=False)
def _compiled_add(array: Any, i: Any, amount: Any) -> Any:
    _require(array, i, [amount], types.Integer, types.Float)
    return lambda array, i, amount: _add(array, i, amount)


@overload(atomic_min, strict=False)
def _compiled_min(array: Any, i: Any, value: Any) -> Any:
    _require(array, i, [value], types.Integer)
    largest = (
        array.dtype.maxval
    )  # a value above it would wrap around to a small one

    # A prange's index u has no sign, so -u arrives here as a huge number. As an
    # int64, it is -u.
    whole = (
        np.int64
        if array.dtype.signed
        else np.dtype(str(types.unliteral(value))).type
    )

    def lower(array: Any, i: Any, value: Any) -> Any:
        return (
            _min(array, i, largest)
            if whole(value) > largest
            else _min(array, i, value)
        )

    return lower


@overload(compare_and_swap, strict=False)
def _compiled_swap(array: Any, i: Any, expected: Any, new: Any) -> Any:
    _require(array, i, [expected, new], types.Integer)
    return lambda array, i, expected, new: _swap(array, i, expected, new)


def _reaches_an_atomic(functions: list[Any]) -> bool:
    atomics = (atomic_add, atomic_min, compare_and_swap)
    return any(
        value is atomic for value in reachable(*functions) for atomic in atomics
    )


# This is the one change that labkit makes to Numba's compiler in a user's
# process. If it cannot be made, `_require` refuses to compile an atomic.
if all_exist(*numba_compat.FOR_ATOMICS):
    numba_compat.keep_reads_in_place(_reaches_an_atomic)

# labkit's names load on first use, and that may be in a function that is being
# compiled right now.
numba_compat.notice_new_overloads()
