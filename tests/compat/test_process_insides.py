"""What labkit reaches in CPython, Numba, Matplotlib and pandas to give a rank its own state."""

import datetime
import random

import numba
import numpy as np
import pandas as pd
import pytest

from labkit.compat import cpython, matplotlib, pandas
from labkit.compat.names import MissingName, PrivateName, listed_in
from labkit.compat.numba import Generators

NAMES = [name for file in (cpython, matplotlib, pandas) for name in listed_in(vars(file))]


@pytest.mark.parametrize("name", NAMES, ids=lambda name: name.path)
def test_the_library_has_this_name(name):
    assert name.exists(), name.complaint()


def test_a_name_that_python_lacks_is_explained():
    with pytest.raises(MissingName, match="This Python has no os:gone.*cpython.py"):
        PrivateName("os:gone", "luck").get()


def test_an_objects_memory_changes_only_with_its_state():
    generator = random.Random(1)
    before = cpython.memory_of(generator).raw
    references = [generator] * 9
    assert cpython.memory_of(references[0]).raw == before
    generator.random()
    assert cpython.memory_of(generator).raw != before


def test_a_built_in_class_is_changed_and_restored():
    with cpython.replaced_in_class(datetime.datetime, now=classmethod(lambda cls: "never")):
        assert datetime.datetime.now() == "never"
    assert datetime.datetime.now().year > 2000


def test_numbas_state_includes_its_spare_normal_number():
    draw = numba.njit(lambda: (np.random.randn(), random.gauss(0, 1)))
    draw()
    generators = Generators()
    saved = generators.save()
    expected = [draw() for _ in range(700)]
    generators.seed_at_random()
    assert draw() != expected[0]
    generators.restore(saved)
    assert [draw() for _ in range(700)] == expected


def test_pandas_options_are_reset_and_restored():
    with pd.option_context("display.precision", 2):
        saved = pandas.options()
        pandas.set_options(pandas.default_options())
        assert pd.get_option("display.precision") == 6
        pandas.set_options(saved)
        assert pd.get_option("display.precision") == 2
