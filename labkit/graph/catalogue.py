"""The graphs that `lk.load` knows by name, as listed in datasets/catalogue.toml."""

import functools
import tomllib
from typing import Any

from labkit.errors import require_choice
from labkit.files import bundled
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
