"""An algorithm's value for people: a line for the terminal, and a table in the file's own ids."""

from collections.abc import Iterable
from typing import Any

from labkit.algorithms.components import components
from labkit.runtime.result import Result

Answer = tuple[str, list[str], Iterable[Iterable[Any]]]


def present(result: Result) -> Answer:
    return _components(result, result.graph.ids)


def describe_components(labels: Any) -> str:
    count, single, largest = components(labels)
    return f"{count:,} components, {single:,} of them single vertices, the largest of {largest:,}"


def _components(result: Result, ids: Any) -> Answer:
    rows = zip(ids.tolist(), ids[result.value].tolist(), strict=True)
    return describe_components(result.value), ["vertex", "component"], rows
