"""Each slip is really compiled. The comment `# here` marks the line that must be named."""

import runpy

import pytest

from labkit.runtime.worker.compile_errors import explain

PROGRAM = """\
from bisect import insort
from collections import Counter, deque
from queue import Queue
import numpy as np
from numba import njit, prange
from labkit import atomic_add, load

graph = load("karate")

def plain(x):
    return x

@njit
def inner(a):
    return a.lenght

@njit(parallel={parallel})
def slip(a):
    {body}

slip({argument})
"""
SLIPS = {
    "return all(x > 0 for x in a)  # here": "Write a for loop",
    "return plain(a)  # here": "Put @njit above it",
    "return graph.n  # here": "cannot use a Graph",
    "return deque([1])  # here": "cannot use deque. Write this with loops",
    "return Counter(a)  # here": "cannot use Counter. Write this with loops",
    "return Queue()  # here": "cannot use Queue. Write this with loops",
    "return insort([1], 2)  # here": "cannot use insort. Write this with loops",
    "return nope  # here": "nope is not defined",
    "b = []  # here\n    return b": "items is unknown",
    "return np.lexsort(a)  # here": "np.lexsort is not supported",
    "return np.unique(a, return_counts=True)  # here": "does not take return_counts=",
    "return np.zeros(3, int)  # here": "Write np.int64",
    "return np.zeros(len(a) / 2)  # here": "size given to np.zeros is a float",
    "return a[len(a) / 2]  # here": "index is a float",
    "a[0] = 1  # here": "read-only",
    "x = 0\n    if a[0]:\n        x = a\n    return x  # here": "x gets values of two types",
    "print(a, end='')  # here": "no keywords",
    "print(f'{a[0]:.2f}')  # here": "{x:.2f} is not supported",
    "import math  # here": "Move it above",
    "atomic_add(a, 0, 1)  # here": "writable 1-D array",
    "del a[0]  # here": "not supported for the types (1-D array of uint32, int",
    "s = 1\n    for i in prange(3):\n        s = s % a[i]  # here\n    return s": "not a reduction",
}


def explained(tmp_path, body, argument="graph.neighbors"):
    file = tmp_path / "student.py"
    file.write_text(PROGRAM.format(parallel="prange" in body, body=body, argument=argument))
    with pytest.raises(Exception) as caught:
        runpy.run_path(str(file))
    return explain(caught.value)


@pytest.mark.parametrize("body", SLIPS)
def test_a_slip_gets_its_line_and_advice(tmp_path, body):
    place, advice = explained(tmp_path, body).splitlines()
    line, text = next((i, t) for i, t in enumerate(body.splitlines(), 19) if "# here" in t)
    assert place == f"Numba cannot compile line {line} of slip: {text.strip()}"
    assert SLIPS[body] in advice


def test_the_innermost_function_is_named(tmp_path):
    assert "line 15 of inner: return a.lenght" in explained(tmp_path, "return inner(a)")


def test_a_bad_argument_is_shown_at_the_call(tmp_path):
    text = explained(tmp_path, "return a.n", argument="graph")
    assert "slip(graph)" in text and "cannot use a Graph" in text


def test_an_error_while_running_is_no_compile_error(tmp_path):
    assert explained(tmp_path, "raise ValueError('mine')") is None
