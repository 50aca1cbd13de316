"""An algorithm's value for people: a line for the terminal, and a table in the file's own ids."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from labkit.algorithms.components import components
from labkit.runtime.result import Result

Answer = tuple[str, list[str], Iterable[Iterable[Any]]]


def present(result: Result) -> Answer:
    return PRESENTERS.get(result.algorithm.name, _components)(result, result.graph.ids)


def describe_components(labels: Any) -> str:
    count, single, largest = components(labels)
    return f"{count:,} components, {single:,} of them single vertices, the largest of {largest:,}"


def _components(result: Result, ids: Any) -> Answer:
    rows = zip(ids.tolist(), ids[result.value].tolist(), strict=True)
    return describe_components(result.value), ["vertex", "component"], rows


def _pagerank(result: Result, ids: Any) -> Answer:
    ending = "converged" if result.converged else "stopped"
    best = ", ".join(map(str, ids[np.argsort(-result.value, kind="stable")[:5]]))
    rows = zip(ids.tolist(), result.value.tolist(), strict=True)
    summary = f"{ending} after {result.iterations} iterations; the highest are {best}"
    return summary, ["vertex", "score"], rows


def _centrality(result: Result, ids: Any) -> Answer:
    tops = {color: ids[top].tolist() for color, top in result.value.items()}
    rows = ((color, i, v) for color, top in tops.items() for i, v in enumerate(top, 1))
    firsts = "; ".join(f"{color}: {top[0]}" for color, top in list(tops.items())[:5] if top)
    return f"{len(tops):,} colors; first places {firsts}", ["color", "place", "vertex"], rows


PRESENTERS = {"pagerank": _pagerank, "centrality": _centrality}
