"""What the three connectivity algorithms share: their verifier, and a summary of their value.

Each returns one label a vertex: the smallest vertex of its component.
"""

from typing import NamedTuple

import numpy as np

from labkit.algorithms.algorithm import difference
from labkit.compiling import Array
from labkit.errors import WrongAnswer
from labkit.graph.graph import Graph


class Components(NamedTuple):
    components: int
    single_vertices: int
    largest: int


def components(labels: Array) -> Components:
    """How many components there are, how many are one vertex, and the size of the largest.

    >>> components(np.array([0, 0, 2, 0]))
    Components(components=2, single_vertices=1, largest=3)
    """
    sizes = np.bincount(labels)
    return Components(
        int((sizes > 0).sum()),
        int((sizes == 1).sum()),
        int(sizes.max(initial=0)),
    )


def verify(graph: Graph, labels: Array) -> bool:
    """Check the labels against SciPy's search, which shares no code with ours."""
    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(graph.to_scipy(), directed=False)
    _, smallest = np.unique(component, return_index=True)
    if wrong := difference(labels, smallest[component], "label"):
        raise WrongAnswer(f"{wrong}: the smallest vertex of the component.")
    return True
