"""Matplotlib's private names: where it keeps figures and settings."""

import functools
import sys
from typing import Any

from labkit.compat.names import PrivateName

OWN_PLOTS = "scripts and virtual ranks that use pyplot"
FIGURES = PrivateName("matplotlib._pylab_helpers:Gcf.figs", OWN_PLOTS)
FIRST_SETTINGS = PrivateName("matplotlib:rcParamsOrig", OWN_PLOTS)


@functools.cache
def _figures() -> dict[int, Any]:
    return FIGURES.get()


def figures() -> list[tuple[int, Any]]:
    """pyplot's open figures, with their numbers. The current one is last."""
    return list(_figures().items())


def set_figures(numbered: list[tuple[int, Any]]) -> None:
    _figures().clear()
    _figures().update(numbered)


# These go past the methods of `rcParams`, which check every value, and choose
# a backend as soon as they see that none is chosen.


def settings() -> dict[str, Any]:
    return dict(dict.items(sys.modules["matplotlib"].rcParams))


def first_settings() -> dict[str, Any]:
    return dict(dict.items(FIRST_SETTINGS.get()))


def set_settings(values: dict[str, Any]) -> None:
    """The backend stays, since pyplot has loaded it for the whole process."""
    current = sys.modules["matplotlib"].rcParams
    dict.update(current, values, backend=dict.get(current, "backend"))
