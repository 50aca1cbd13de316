"""A helper that lacks its `return` is named, and no other."""

import numpy as np
import pytest
from numba import njit

import labkit as lk


def add_up(numbers):
    total = 0
    for number in numbers:
        total += number


compiled_add_up = njit(add_up)


def clear(numbers):
    numbers[:] = 0


def each(numbers):
    yield from numbers


def as_a_condition(numbers):
    return 6 if add_up(numbers) else 0


def in_arithmetic(numbers):
    return compiled_add_up(numbers) + 0


@njit
def in_compiled_code(numbers):
    return compiled_add_up(numbers) + 0


def two_calls_down(numbers):
    return as_a_condition(numbers)


def wrong_for_another_reason(numbers):
    clear(numbers)
    return sum(each(numbers))


def right_anyway(numbers):
    return add_up(numbers) or numbers.sum()


def feedback(function):
    return repr(lk.check(function, cases=[((np.arange(4),), 6)]))


@pytest.mark.parametrize(
    "function", [as_a_condition, in_arithmetic, in_compiled_code, two_calls_down]
)
def test_the_helper_is_named(function):
    assert "add_up returns nothing" in feedback(function)


@pytest.mark.parametrize("function", [wrong_for_another_reason, right_anyway])
def test_other_functions_get_no_such_hint(function):
    assert "returns nothing" not in feedback(function)
