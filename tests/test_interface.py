"""What programs and notebooks may rely on: every line of public-interface.txt stays true."""

import dataclasses
import inspect
import pkgutil
import re
from inspect import Parameter
from pathlib import Path

import click
import pytest
from support import ROOT

import labkit as lk
from labkit.cli import labkit as root_command

TEXT = Path(__file__).with_name("public-interface.txt").read_text()
LINES = [line for line in TEXT.splitlines() if line and not line.startswith("#")]
NAMES = {line.partition("(")[0]: line for line in LINES if line.startswith("labkit.")}
COMMANDS = dict(line.partition(":")[::2] for line in LINES if line.startswith("labkit "))


def commands(command=root_command, path="labkit"):
    if isinstance(command, click.Group):
        inner = (commands(each, f"{path} {name}") for name, each in command.commands.items())
        return {name: flags for found in inner for name, flags in found.items()}
    options = [each for each in command.params if isinstance(each, click.Option)]
    return {path: [flag for option in options for flag in option.opts + option.secondary_opts]}


def require_compatible(function, line):
    """The promised parameters are there, in their order and with their defaults.

    Any others can be left out. A promised default of `...` may be anything.
    """
    promised = inspect.signature(eval(f"lambda {line.partition('(')[2][:-1]}: None")).parameters
    now = dict(inspect.signature(function).parameters)
    now.pop("self", None)
    for kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
        assert not of_kind(promised, kind) or of_kind(now, kind)
    by_place = of_kind(promised, Parameter.POSITIONAL_OR_KEYWORD)
    assert of_kind(now, Parameter.POSITIONAL_OR_KEYWORD)[: len(by_place)] == by_place
    for name in by_place + of_kind(promised, Parameter.KEYWORD_ONLY):
        assert name in now
        if promised[name].default is ...:
            assert now[name].default is not Parameter.empty
        elif promised[name].default is not Parameter.empty:
            assert repr(now[name].default) == repr(promised[name].default)
    for name, parameter in now.items():
        is_variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        assert name in promised or is_variadic or parameter.default is not Parameter.empty


def of_kind(parameters, kind):
    return [name for name, parameter in parameters.items() if parameter.kind == kind]


@pytest.mark.parametrize("name", NAMES)
def test_every_name_is_there_and_takes_what_it_took(name):
    home, _, last = name.rpartition(".")
    owner = pkgutil.resolve_name(home)
    if dataclasses.is_dataclass(owner) and last in owner.__dataclass_fields__:
        return
    thing = getattr(owner, last)
    thing = thing if last == "MPI" else getattr(thing, "py_func", thing)
    if NAMES[name].endswith("(...)"):
        assert inspect.isfunction(thing)
    elif "(" in NAMES[name]:
        require_compatible(thing, NAMES[name])
    else:
        assert not inspect.isroutine(thing), "a function is listed with its parameters"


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


@pytest.mark.parametrize(
    "promised",
    [
        "",
        "b, a=1",
        "a, b=1, c=2",
        "a=0, b=1",
        "a, b=2",
        "a, b=True",
        "a, *, c=1",
        "*, b=1",
        "a, **k",
    ],
)
def test_a_break_is_noticed(promised):
    require_compatible(lambda a, b=1: None, "f(a, b=1)")
    with pytest.raises(AssertionError):
        require_compatible(lambda a, b=1: None, f"f({promised})")
