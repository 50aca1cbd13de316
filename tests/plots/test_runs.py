"""Pictures of single runs and of a user's own numbers."""

from dataclasses import replace

import pytest
from matplotlib.colors import to_hex

import labkit as lk


def test_bars_take_the_colors_of_their_backends():
    [ax] = lk.plots.bars({"a": 1, "b": 2}, "seconds", backends=["mpi", "threads"], log=True).axes
    assert [to_hex(bar.get_facecolor()) for bar in ax.patches] == ["#d55e00", "#0072b2"]
    assert "logarithmic" in ax.get_xlabel()
    with pytest.raises(lk.InputError, match="backend"):
        lk.plots.bars({"a": 1}, "seconds", backends="ranks")


def test_the_picture_of_a_disturbed_run_says_so():
    run = lk.run("colorprop", lk.load("karate"), "threads", 1)
    for disturbed, word in ((False, "(measured)"), (True, "(disturbed)")):
        figure = lk.plots.load_balance(replace(run, disturbed=disturbed))
        assert word in figure.axes[0].get_title()
