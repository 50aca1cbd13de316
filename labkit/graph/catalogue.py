"""The graphs that `lk.load` knows by name, as listed in datasets/catalogue.toml."""

import functools
import os
import tomllib
from pathlib import Path
from typing import Any

from labkit.errors import MissingFile, require_choice
from labkit.files import bundled, cache_folder
from labkit.graph import generators
from labkit.graph.graph import Graph


@functools.cache
def entries(section: str) -> dict[str, dict[str, Any]]:
    text = (bundled("datasets") / "catalogue.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)[section]


def build(name: str, size: str | int | None = None) -> Graph:
    """Follow a recipe. `size` is one of its named sizes, or a number of vertices."""
    recipe = entries("recipes")[name]
    if "sizes" not in recipe:
        return getattr(generators, recipe["generator"])()
    label = name if size is None else f"{name}:{size}"
    if size is None or (isinstance(size, str) and not size.isdecimal()):
        require_choice(f"size of {name}", size or "medium", recipe["sizes"])
        size = recipe["sizes"][size or "medium"]
    arguments = size if isinstance(size, dict) else {"n": int(size)}
    graph = getattr(generators, recipe["generator"])(**arguments)
    graph.name = label
    return graph


def shared_folders() -> list[Path]:
    """Those named by `LABKIT_DATA`, where a class keeps one copy of its graphs."""
    return [
        Path(name)
        for name in os.environ.get("LABKIT_DATA", "").split(os.pathsep)
        if name
    ]


def locate(name: str) -> list[Path]:
    """A published graph's file, and its labels if it has any; packed or not."""
    found = []
    for url in entries("published")[name]["urls"]:
        file = url.rpartition("/")[2]
        folders = [*shared_folders(), cache_folder("graphs")]
        places = (
            folder / each
            for folder in folders
            for each in (file, file.removesuffix(".gz"))
        )
        if (
            path := next((place for place in places if place.is_file()), None)
        ) is None:
            raise MissingFile(
                f"{name} is not here yet. Run `labkit data fetch {name}`. {by_hand(name)}"
            )
        found.append(path)
    return found


def by_hand(name: str) -> str:
    urls = " and ".join(entries("published")[name]["urls"])
    folder = next(iter(shared_folders()), cache_folder("graphs"))
    return f"With no network here, download {urls} elsewhere, and put that in {folder}."
