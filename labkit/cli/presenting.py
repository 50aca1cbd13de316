"""An algorithm's value for people: a line for the terminal, and a table.

Both name vertices by the ids that the graph's file gave them.
"""

import reprlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from labkit.algorithms.components import components
from labkit.compiling import Array
from labkit.runtime.result import Result

MOST_NAMED = 5  # vertices or colors: a summary is one line

Row = Iterable[object]


class Answer(NamedTuple):
    summary: str
    header: list[str]
    rows: Iterable[Row]


def present(result: Result) -> Answer:
    presenter = PRESENTERS.get(result.algorithm.name, _any_value)
    return presenter(result, result.graph.ids)


def describe_components(labels: Array) -> str:
    count, single, largest = components(labels)
    return (
        f"{count:,} components, {single:,} of them single vertices, "
        f"the largest of {largest:,}"
    )


def _any_value(result: Result, ids: Array) -> Answer:
    """For an algorithm that has no line in PRESENTERS."""
    value = result.value
    summary = f"the value is {reprlib.repr(value)}"
    if isinstance(value, np.ndarray) and value.shape == ids.shape:
        rows = zip(ids.tolist(), value.tolist(), strict=True)
        return Answer(summary, ["vertex", "value"], rows)
    return Answer(summary, ["value"], [[value]])


def _components(result: Result, ids: Array) -> Answer:
    summary = describe_components(result.value)
    rows = zip(ids.tolist(), ids[result.value].tolist(), strict=True)
    return Answer(summary, ["vertex", "component"], rows)


def _pagerank(result: Result, ids: Array) -> Answer:
    ending = "converged" if result.converged else "stopped"
    highest = np.argsort(-result.value, kind="stable")[:MOST_NAMED]
    names = ", ".join(map(str, ids[highest]))
    summary = (
        f"{ending} after {result.iterations} iterations; "
        f"the highest are {names}"
    )
    rows = zip(ids.tolist(), result.value.tolist(), strict=True)
    return Answer(summary, ["vertex", "score"], rows)


def _centrality(result: Result, ids: Array) -> Answer:
    tops = {color: ids[top].tolist() for color, top in result.value.items()}

    def rows() -> Iterator[Row]:
        for color, top in tops.items():
            for place, vertex in enumerate(top, 1):
                yield color, place, vertex

    named = list(tops.items())[:MOST_NAMED]
    firsts = "; ".join(f"{color}: {top[0]}" for color, top in named if top)
    summary = f"{len(tops):,} colors; first places {firsts}"
    return Answer(summary, ["color", "place", "vertex"], rows())


def _triangles(result: Result, ids: Array) -> Answer:
    count = result.value
    return Answer(f"{count:,} triangles", ["triangles"], [[count]])


def _truss(result: Result, ids: Array) -> Answer:
    trussness = result.value
    largest = trussness.max(initial=0)
    count = (trussness == largest).sum()
    summary = f"the largest trussness is {largest}, of {count:,} edges"
    tails, heads = ids[result.graph.edges()].T.tolist()
    rows = zip(tails, heads, trussness.tolist(), strict=True)
    return Answer(summary, ["u", "v", "trussness"], rows)


def _groups(result: Result, ids: Array) -> Answer:
    def rows() -> Iterator[Row]:
        for k, groups in result.value.items():
            for i, group in enumerate(groups):
                for vertex in ids[group].tolist():
                    yield k, i, vertex

    summary = "; ".join(
        f"k = {k}: {len(groups):,} groups" for k, groups in result.value.items()
    )
    return Answer(summary, ["k", "group", "vertex"], rows())


def _influencers(result: Result, ids: Array) -> Answer:
    names = ids.tolist()
    rows = (
        (names[v], " ".join(map(str, groups)))
        for v, groups in result.value.items()
    )
    summary = (
        f"{len(result.value):,} influencers among {len(result.groups):,} groups"
    )
    return Answer(summary, ["vertex", "groups"], rows)


PRESENTERS = {
    "bfs": _components,
    "colorprop": _components,
    "unionfind": _components,
    "pagerank": _pagerank,
    "centrality": _centrality,
    "triangles": _triangles,
    "truss": _truss,
    "groups": _groups,
    "influencers": _influencers,
}
