"""Saying where two values differ, for the verifiers, studies and checks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# What rounding may do to a float that is added up in another order.
RELATIVE_ROUNDING = 1e-9
ABSOLUTE_ROUNDING = 1e-12


def difference(
    got: Any,
    expected: Any,
    where: str = "value",
    tolerance: float | None = None,
) -> str | None:
    """Say where two values first differ, or return None.

    Floats may differ by rounding. With a `tolerance`, all numbers may differ by
    that share of the largest one beside them.
    """
    if isinstance(expected, Mapping):
        return _of_mappings(got, expected, where, tolerance)
    if _is_single(expected):
        if _is_single(got) and _alike(got, expected, tolerance):
            return None
        return f"{where} is {got!s}, and should be {expected!s}"
    length = len(expected)
    if _is_single(got) or isinstance(got, Mapping):
        return f"{where} is {got!r}, and should be a sequence of {length}"
    if len(got) != length:
        return f"{where} has {len(got)} entries, and should have {length}"
    if hasattr(got, "shape") and got.shape == getattr(expected, "shape", None):
        return _of_arrays(
            np.asarray(got), np.asarray(expected), where, tolerance
        )
    for i in range(length):
        fault = difference(got[i], expected[i], f"{where}[{i}]", tolerance)
        if fault:
            return fault
    return None


def _of_mappings(
    got: Any, expected: Mapping, where: str, tolerance: float | None
) -> str | None:
    if not isinstance(got, Mapping):
        return f"{where} is a {type(got).__name__}, and should be a dict"
    for key in expected:
        if key not in got:
            return f"{where} lacks the key {key!r}"
    for key in got:
        if key not in expected:
            return f"{where} should not have the key {key!r}"
    for key in expected:
        place = f"{where}[{key!r}]"
        fault = difference(got[key], expected[key], place, tolerance)
        if fault:
            return fault
    return None


def _of_arrays(
    got: np.ndarray, expected: np.ndarray, where: str, tolerance: float | None
) -> str | None:
    wrong = np.argwhere(~_alike(got, expected, tolerance))
    if not len(wrong):
        return None
    at = tuple(wrong[0])
    where += "".join(f"[{i}]" for i in at)
    if tolerance is not None:
        tolerance = 0  # the whole array has decided that these two differ
    return difference(got[at], expected[at], where, tolerance)


def _is_single(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return True
    if isinstance(value, Sequence | Mapping):
        return False
    return getattr(value, "ndim", 0) == 0


def _alike(got: Any, expected: Any, tolerance: float | None) -> Any:
    """For arrays, entry by entry."""
    got_kind = np.asarray(got).dtype.kind
    expected_kind = np.asarray(expected).dtype.kind
    are_numbers = got_kind in "fiuc" and expected_kind in "fiuc"
    if are_numbers and tolerance is not None:
        scale = np.abs(expected).max(initial=0, where=np.isfinite(expected))
        return np.isclose(got, expected, 0, tolerance * scale, equal_nan=True)
    if are_numbers and expected_kind in "fc":
        return np.isclose(
            got, expected, RELATIVE_ROUNDING, ABSOLUTE_ROUNDING, equal_nan=True
        )
    has_no_equality = type(expected).__eq__ is object.__eq__
    if has_no_equality and hasattr(expected, "__dict__"):
        attributes = getattr(got, "__dict__", None)
        return difference(attributes, vars(expected), "", tolerance) is None
    return got == expected
