"""Flags that several commands share."""

import ast
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

INTERRUPTED = 130  # the exit status that shells use after Ctrl-C

Command = Callable[..., None]

LOADING = [
    "format",
    "directed",
    "colors",
    "color_column",
    "header",
    "columns",
    "encoding",
    "max_vertices",
    "max_bytes",
]

PATH = click.Path(path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)

overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace output that exists."
)
partition = click.option(
    "--partition", help="block, balanced, cyclic or random."
)
timeout = click.option(
    "--timeout", type=float, help="Stop a run after this many seconds."
)


def graph_options(command: Command) -> Command:
    """The options of `lk.load`."""
    for option in (
        click.option(
            "--max-bytes",
            type=int,
            help="Raise the limit on an unpacked archive.",
        ),
        click.option(
            "--max-vertices",
            type=int,
            help="Raise the limit on a header's claim.",
        ),
        click.option(
            "--encoding",
            help="Of text that is neither Unicode nor Windows-1252.",
        ),
        click.option(
            "--columns", help="The two with an edge's ends: from,to or 1,2."
        ),
        click.option(
            "--header/--no-header",
            default=None,
            help="Whether line 1 names the columns.",
        ),
        click.option("--color-column", help="The labels file's column to use."),
        click.option(
            "--colors", help="A labels file, a column or an attribute."
        ),
        click.option(
            "--directed/--undirected", default=None, help="Override the file."
        ),
        click.option("--format", help="Where the content does not settle it."),
    ):
        command = option(command)
    return command


def loading(flags: dict[str, Any]) -> dict[str, Any]:
    """Take those options out of a command's flags, for `lk.load`."""
    taken = {name: flags.pop(name) for name in LOADING}
    column = taken.pop("color_column")
    if column and taken["colors"]:
        taken["colors"] = (taken["colors"], column)
    elif column:
        taken["colors"] = column
    if taken["columns"]:
        words = taken["columns"].split(",")
        taken["columns"] = [int(w) if w.isdecimal() else w for w in words]
    return taken


def _parse_settings(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> dict[str, object]:
    settings = {}
    for pair in given:
        name, equals, text = pair.partition("=")
        if not equals or not name.isidentifier():
            raise click.BadParameter(f"write NAME=VALUE, not {pair!r}.")
        settings[name] = _parse_value(text)
    return settings


def _parse_value(text: str) -> object:
    """A range such as 3..6, a Python literal, or else the text itself."""
    ends = re.fullmatch(r"(\d+)\.\.(\d+)", text)
    if ends:
        return range(int(ends[1]), int(ends[2]) + 1)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parse_settings,
    help="An option of the algorithm, such as schedule=dynamic or k=3..6.",
)


def numbers(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> list[int] | None:
    if text is None:
        return None
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            f"write whole numbers like 1,2,4, not {text!r}."
        ) from None


def in_flags(message: str) -> str:
    """A message, with Python's `format="metis"` written as `--format metis`."""

    def as_flag(found: re.Match[str]) -> str:
        name, value = found.groups()
        flag = "--" + name.replace("_", "-")
        return f"{flag} {value}" if value else flag

    message = message.replace("header=True", "--header")
    message = message.replace("header=False", "--no-header")
    message = message.replace("colors=(path, column)", "--color-column")
    names = "|".join([*LOADING, "timeout", "backend", "threads", "partition"])
    # Either name="value", or name= with nothing after it.
    argument = rf'(?<![\w-])({names})=(?:"(\w+)"|(?=[ .,]|$))'
    return re.sub(argument, as_flag, message)
