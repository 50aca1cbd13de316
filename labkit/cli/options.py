"""Flags that several commands share."""

import ast
import re
from typing import Any

import click

LOADING = ("directed",)

overwrite = click.option("--overwrite", is_flag=True, help="Replace output that exists.")
partition = click.option("--partition", help="block, balanced, cyclic or random.")
timeout = click.option("--timeout", type=float, help="Stop a run after this many seconds.")


def graph_options(command: Any) -> Any:
    """The options of `lk.load`."""
    return click.option("--directed/--undirected", default=None, help="Override the file.")(command)


def _parse_settings(context: Any, parameter: Any, given: tuple[str, ...]) -> dict[str, Any]:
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
        raise click.BadParameter(f"write whole numbers like 1,2,4, not {text!r}.") from None
