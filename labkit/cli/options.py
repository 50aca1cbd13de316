"""Flags that several commands share."""

import ast
import re
from pathlib import Path
from typing import Any

import click

LOADING = [
    "format",
    "directed",
    "colors",
    "color_column",
    "header",
    "columns",
    "encoding",
]
LOADING += ["max_vertices", "max_bytes"]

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


def graph_options(command: Any) -> Any:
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
    """Take those options out of a command's flags, as arguments for `lk.load`."""
    taken = {name: flags.pop(name) for name in LOADING}
    if column := taken.pop("color_column"):
        taken["colors"] = (
            (taken["colors"], column) if taken["colors"] else column
        )
    if taken["columns"]:
        taken["columns"] = [
            int(c) if c.isdecimal() else c for c in taken["columns"].split(",")
        ]
    return taken


def _parse_settings(
    context: Any, parameter: Any, given: tuple[str, ...]
) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for pair in given:
        name, equals, text = pair.partition("=")
        if not equals or not name.isidentifier():
            raise click.BadParameter(f"write NAME=VALUE, not {pair!r}.")
        if ends := re.fullmatch(r"(\d+)\.\.(\d+)", text):
            settings[name] = range(int(ends[1]), int(ends[2]) + 1)
            continue
        try:
            settings[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            settings[name] = text
    return settings


settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parse_settings,
    help="An option of the algorithm, such as schedule=dynamic or k=3..6.",
)


def numbers(context: Any, parameter: Any, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            f"write whole numbers like 1,2,4, not {text!r}."
        ) from None


def in_flags(message: str) -> str:
    """A message's advice, with Python's `format="metis"` spelled as `--format metis`."""
    message = message.replace("header=True", "--header").replace(
        "header=False", "--no-header"
    )
    message = message.replace("colors=(path, column)", "--color-column")
    names = "|".join([*LOADING, "timeout", "backend", "threads", "partition"])
    return re.sub(
        rf'(?<![\w-])({names})=(?:"(\w+)"|(?=[ .,]|$))',
        lambda found: (
            f"--{found[1].replace('_', '-')} {found[2] or ''}".strip()
        ),
        message,
    )
