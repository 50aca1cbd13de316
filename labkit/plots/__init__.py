"""Every figure and widget. The functions below return a matplotlib Figure."""

from labkit.plots.diagram import messages
from labkit.plots.graphs import graph, owners, peeling, steps
from labkit.plots.runs import bars, load_balance, phases, timeline, traffic

__all__ = [
    "timeline",
    "traffic",
    "load_balance",
    "phases",
    "graph",
    "owners",
    "peeling",
    "steps",
    "bars",
    "messages",
]
