"""What programs and notebooks may rely on: every line of public-interface.txt stays true."""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import click
import pytest
from support import ROOT

import labkit as lk
from labkit.cli import labkit as root_command

TEXT = Path(__file__).with_name("public-interface.txt").read_text()
LINES = [line for line in TEXT.splitlines() if line and not line.startswith("#")]
NAMES = dict(line.rstrip(")").partition("(")[::2] for line in LINES if line.startswith("labkit."))
COMMANDS = dict(line.partition(":")[::2] for line in LINES if line.startswith("labkit "))


def commands(command=root_command, path="labkit"):
    if isinstance(command, click.Group):
        inner = (commands(each, f"{path} {name}") for name, each in command.commands.items())
        return {name: flags for found in inner for name, flags in found.items()}
    options = [each for each in command.params if isinstance(each, click.Option)]
    return {path: [flag for option in options for flag in option.opts + option.secondary_opts]}


def require_compatible(function, promised):
    """The promised parameters are there, in their order, and any others can be left out."""
    by_place, _, by_name = (re.findall(r"\w+=?", part) for part in promised.partition("*"))
    parameters = inspect.signature(function).parameters.values()
    now = [p for p in parameters if p.name != "self" and p.kind < p.VAR_KEYWORD]
    now = [p for p in now if p.kind != p.VAR_POSITIONAL]
    ordered = [p.name for p in now if p.kind != p.KEYWORD_ONLY]
    assert ordered[: len(by_place)] == [name.rstrip("=") for name in by_place]
    assert {name.rstrip("=") for name in by_name} <= {p.name for p in now}
    assert {p.name for p in now if p.default is p.empty} <= {*by_place, *by_name}


def test_every_name_is_there_and_takes_what_it_took():
    for name, parameters in NAMES.items():
        home, _, last = name.rpartition(".")
        owner = pkgutil.resolve_name(home)
        if dataclasses.is_dataclass(owner) and last in owner.__dataclass_fields__:
            continue
        thing = getattr(owner, last)
        if parameters:
            require_compatible(getattr(thing, "py_func", thing), parameters)


def test_every_command_has_its_flags():
    now = commands()
    assert now.keys() == COMMANDS.keys()
    for name, flags in COMMANDS.items():
        assert set(now[name]) == set(flags.split()), name


def test_what_is_exported_or_shown_in_a_lab_is_listed():
    assert {f"labkit.{name}" for name in lk.__all__} <= NAMES.keys()
    labs = "".join(path.read_text() for path in ROOT.glob("notebooks/*.ipynb"))
    shown = ", ".join(re.findall(r"show_source\((.*?)\)", labs)).split(", ")
    assert {f"labkit.algorithms.{name}" for name in shown} <= NAMES.keys()


@pytest.mark.parametrize("promised", ["b, a=", "a, b=, c=", "a=, b=", "a, *, c=", "*, b="])
def test_a_break_is_noticed(promised):
    with pytest.raises(AssertionError):
        require_compatible(lambda a, b=1: None, promised)
