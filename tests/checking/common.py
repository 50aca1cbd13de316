"""What the tests of `lk.check` share."""

import numpy as np
from numba import prange

import labkit as lk


def verdicts(function, expected="colorprop", **how):
    report = lk.check(function, None if "cases" in how else expected, **how)
    return [verdict.passed for verdict in report.verdicts.values()], repr(report)


def sweeping(sweep):
    def threaded(graph, threads):
        labels = np.arange(graph.n)
        while sweep(graph.offsets, graph.neighbors, labels):
            pass
        return labels

    return threaded


def pull(offsets, neighbors, labels):
    updates = 0
    for u in prange(len(labels)):
        for v in neighbors[offsets[u] : offsets[u + 1]]:
            if labels[v] < labels[u]:
                labels[u] = labels[v]
                updates += 1
    return updates
