"""Counting the set bits of a word, which a processor does in one step."""

from typing import Any

from numba.extending import intrinsic, overload


def count_ones(word: Any) -> int:
    """In C: `__builtin_popcount`."""
    return int(word).bit_count()


@intrinsic
def _popcount(typing_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return word(word), emit


@overload(count_ones, strict=False)
def _compiled_count_ones(word: Any) -> Any:
    return lambda word: _popcount(word)
