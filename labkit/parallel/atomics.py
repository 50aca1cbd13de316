"""Atomic operations on one element of an array, for use inside `prange`.

`a[i] += 1` is a read, an add and a write, and another thread can get between them. Each function
here is one indivisible step of the processor once compiled. Their Python bodies say what that
step does. As in OpenMP, the memory order is relaxed: other writes become visible to all
threads when the parallel loop ends.
"""

from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.errors import TypingError
from numba.extending import intrinsic, overload
from numba.parfors import parfor

from labkit.compiling import Array


def atomic_add(array: Array, i: Any, amount: Any) -> Any:
    """Add to `array[i]`, and return what it held before. In C: `# omp atomic capture`."""
    before = array[i]
    array[i] = before + amount
    return before


def atomic_min(array: Array, i: Any, value: Any) -> Any:
    """Lower `array[i]` to `value` if that is less, and return what it held before."""
    before = array[i]
    array[i] = min(before, value)
    return before


def compare_and_swap(array: Array, i: Any, expected: Any, new: Any) -> bool:
    """Set `array[i]` to `new` only if it still holds `expected`. Return whether it did."""
    swapped = bool(array[i] == expected)
    if swapped:
        array[i] = new
    return swapped


# The rest of this file tells Numba which LLVM instruction stands for each function.


def _require(array: Any, i: Any, *elements: type) -> None:
    usable = isinstance(array, types.Array) and array.ndim == 1 and array.mutable
    if not (usable and isinstance(array.dtype, elements) and isinstance(i, types.Integer)):
        kinds = " or ".join(element.__name__.lower() + "s" for element in elements)
        raise TypingError(f"This atomic needs a writable 1-D array of {kinds} and a whole index.")


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The element's address, and then the other arguments converted to the element's type."""
    kind, index_kind, *value_kinds = signature.args
    array = context.make_array(kind)(context, builder, args[0])
    index = context.cast(builder, args[1], index_kind, types.intp)
    address = cgutils.get_item_pointer(
        context, builder, kind, array, [index], wraparound=index_kind.signed
    )
    values = zip(args[2:], value_kinds, strict=True)
    return [address, *(context.cast(builder, value, its, kind.dtype) for value, its in values)]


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
    return array.dtype(array, i, value), _read_modify_write("min" if array.dtype.signed else "umin")


@intrinsic
def _swap(typing_context: Any, array: Any, i: Any, expected: Any, new: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        outcome = builder.cmpxchg(*_operands(context, builder, signature, args), "monotonic")
        return builder.extract_value(outcome, 1)

    return types.boolean(array, i, expected, new), emit


@overload(atomic_add, strict=False)
def _compiled_add(array: Any, i: Any, amount: Any) -> Any:
    _require(array, i, types.Integer, types.Float)
    return lambda array, i, amount: _add(array, i, amount)


@overload(atomic_min, strict=False)
def _compiled_min(array: Any, i: Any, value: Any) -> Any:
    _require(array, i, types.Integer)
    return lambda array, i, value: _min(array, i, value)


@overload(compare_and_swap, strict=False)
def _compiled_swap(array: Any, i: Any, expected: Any, new: Any) -> Any:
    _require(array, i, types.Integer)
    return lambda array, i, expected, new: _swap(array, i, expected, new)


def _writes_including_calls(loop: Any, direct_writes: Any = parfor.get_parfor_writes) -> set[str]:
    """Numba assumes that no call inside a `prange` writes to its arguments, and so may move a later
    `total[0]` to before the loop that adds to it (numba issue 6920). Make it assume the opposite.
    """
    values = [
        getattr(line, "value", None) for block in loop.loop_body.values() for line in block.body
    ]
    calls = [value for value in values if isinstance(value, ir.Expr) and value.op == "call"]
    return direct_writes(loop) | {variable.name for call in calls for variable in call.list_vars()}


parfor.get_parfor_writes = _writes_including_calls
