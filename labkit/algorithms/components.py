"""What the three connectivity algorithms share: a verifier, and a summary.

Each returns one label per vertex: the smallest vertex of its component.
"""

from typing import NamedTuple

import numpy as np

from labkit.algorithms.arrays import Labels
from labkit.algorithms.comparing import difference
from labkit.errors import WrongAnswer
from labkit.graph.graph import Graph


class Components(NamedTuple):
    components: int
    single_vertices: int
    largest: int


def components(labels: Labels) -> Components:
    """How many components there are, how many are one vertex, and the largest.

    >>> components(np.array([0, 0, 2, 0]))
    Components(components=2, single_vertices=1, largest=3)
    """
    sizes = np.bincount(labels)
    return Components(
        components=int((sizes > 0).sum()),
        single_vertices=int((sizes == 1).sum()),
        largest=int(sizes.max(initial=0)),
    )


def verify(graph: Graph, labels: Labels) -> bool:
    """Check the labels against SciPy's search."""
    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(graph.to_scipy(), directed=False)
    _, smallest = np.unique(component, return_index=True)
    fault = difference(labels, smallest[component], "label")
    if fault:
        raise WrongAnswer(f"{fault}: the smallest vertex of the component.")
    return True
