"""The graphs that `lk.load` knows by name, from datasets/catalogue.toml."""

import functools
import os
import tomllib
from pathlib import Path
from typing import Any

from labkit.errors import MissingFile, require_choice
from labkit.files import bundled, cache_folder
from labkit.graph import generators
from labkit.graph.graph import Graph

Entry = dict[str, Any]  # one table of the TOML file


@functools.cache
def entries(section: str) -> dict[str, Entry]:
    """The "recipes" or the "published" graphs, by name."""
    text = (bundled("datasets") / "catalogue.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)[section]


def build(name: str, size: str | int | None = None) -> Graph:
    """Follow a recipe, at one of its named sizes or a number of vertices."""
    recipe = entries("recipes")[name]
    generate = getattr(generators, recipe["generator"])
    if "sizes" not in recipe:
        return generate()
    label = name if size is None else f"{name}:{size}"
    if size is None or (isinstance(size, str) and not size.isdecimal()):
        size_name = size or "medium"
        require_choice(f"size of {name}", size_name, recipe["sizes"])
        size = recipe["sizes"][size_name]
    arguments = size if isinstance(size, dict) else {"n": int(size)}
    graph = generate(**arguments)
    graph.name = label
    return graph


def shared_folders() -> list[Path]:
    """The folders in `LABKIT_DATA`, where a class keeps its graphs."""
    names = os.environ.get("LABKIT_DATA", "").split(os.pathsep)
    return [Path(name) for name in names if name]


def file_name(url: str) -> str:
    return url.split("/")[-1]


def locate(name: str) -> list[Path]:
    """A published graph's file, and its labels file if it has one."""
    paths = []
    for url in entries("published")[name]["urls"]:
        path = _find(file_name(url))
        if path is None:
            raise MissingFile(
                f"{name} is not here yet. Run `labkit data fetch {name}`. "
                f"{by_hand(name)}"
            )
        paths.append(path)
    return paths


def _find(file: str) -> Path | None:
    """Look for a downloaded file, compressed or not."""
    for folder in [*shared_folders(), cache_folder("graphs")]:
        for path in (folder / file, folder / file.removesuffix(".gz")):
            if path.is_file():
                return path
    return None


def by_hand(name: str) -> str:
    """How to get a published graph onto a machine with no network."""
    urls = " and ".join(entries("published")[name]["urls"])
    folders = [*shared_folders(), cache_folder("graphs")]
    return (
        f"With no network here, download {urls} elsewhere, and put that in "
        f"{folders[0]}."
    )
