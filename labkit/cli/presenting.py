"""An algorithm's value for people: a line for the terminal, and a table in the file's own ids."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from labkit.algorithms.components import components
from labkit.runtime.result import Result

Answer = tuple[str, list[str], Iterable[Iterable[Any]]]


def present(result: Result) -> Answer:
    return PRESENTERS.get(result.algorithm.name, _components)(
        result, result.graph.ids
    )


def describe_components(labels: Any) -> str:
    count, single, largest = components(labels)
    return f"{count:,} components, {single:,} of them single vertices, the largest of {largest:,}"


def _components(result: Result, ids: Any) -> Answer:
    rows = zip(ids.tolist(), ids[result.value].tolist(), strict=True)
    return describe_components(result.value), ["vertex", "component"], rows


def _pagerank(result: Result, ids: Any) -> Answer:
    ending = "converged" if result.converged else "stopped"
    best = ", ".join(
        map(str, ids[np.argsort(-result.value, kind="stable")[:5]])
    )
    rows = zip(ids.tolist(), result.value.tolist(), strict=True)
    summary = (
        f"{ending} after {result.iterations} iterations; the highest are {best}"
    )
    return summary, ["vertex", "score"], rows


def _centrality(result: Result, ids: Any) -> Answer:
    tops = {color: ids[top].tolist() for color, top in result.value.items()}
    rows = (
        (color, i, v)
        for color, top in tops.items()
        for i, v in enumerate(top, 1)
    )
    firsts = "; ".join(
        f"{color}: {top[0]}" for color, top in list(tops.items())[:5] if top
    )
    return (
        f"{len(tops):,} colors; first places {firsts}",
        ["color", "place", "vertex"],
        rows,
    )


def _triangles(result: Result, ids: Any) -> Answer:
    return f"{result.value:,} triangles", ["triangles"], [[result.value]]


def _truss(result: Result, ids: Any) -> Answer:
    top = result.value.max(initial=0)
    rows = zip(
        *ids[result.graph.edges()].T.tolist(),
        result.value.tolist(),
        strict=True,
    )
    summary = f"the largest trussness is {top}, of {(result.value == top).sum():,} edges"
    return summary, ["u", "v", "trussness"], rows


def _groups(result: Result, ids: Any) -> Answer:
    found = result.value.items()
    rows = (
        (k, i, v)
        for k, its in found
        for i, group in enumerate(its)
        for v in ids[group].tolist()
    )
    return (
        "; ".join(f"k = {k}: {len(its):,} groups" for k, its in found),
        ["k", "group", "vertex"],
        rows,
    )


def _influencers(result: Result, ids: Any) -> Answer:
    names = ids.tolist()
    rows = (
        (names[v], " ".join(map(str, groups)))
        for v, groups in result.value.items()
    )
    summary = (
        f"{len(result.value):,} influencers among {len(result.groups):,} groups"
    )
    return summary, ["vertex", "groups"], rows


PRESENTERS = {
    present.__name__[1:]: present
    for present in (
        _pagerank,
        _centrality,
        _triangles,
        _truss,
        _groups,
        _influencers,
    )
}
