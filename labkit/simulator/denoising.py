"""Making one quiet log from the logs of several repeats.

A collective starts at the latest of p arrivals, and a parallel loop ends with
the slowest of p shares. So noise in any one burst of computing delays
everybody, the more often the larger p is, and no median of whole runs removes
that. Noise only ever adds time. We therefore take each burst's least time over
the repeats, and only then let the replay take its maximum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labkit.compiling import Array
from labkit.simulator.log import BYTES, SECONDS, Log
from labkit.simulator.model import FIRST_NETWORK_EVENT, REGION


class Order(NamedTuple):
    """Indices that list a log rank by rank.

    How the ranks' turns interleave differs between runs.
    """

    events: Array
    transfers: Array  # of those events
    regions: Array  # rows of the shares


def denoise(fastest: Log, others: list[Log]) -> Log:
    """Shorten each burst of the fastest repeat to its least time.

    Only repeats that did the same things are compared.
    """
    if fastest.timing_decides:
        # As in a task farm, a rank's third burst may be any task.
        return fastest
    quiet = replace(
        fastest,
        events=fastest.events.copy(),
        costs=fastest.costs.copy(),
        shares=fastest.shares.copy(),
    )
    order = _order(quiet)
    for other in others:
        its_order = _order(other)
        if _did_the_same(quiet, order, other, its_order):
            _take_least(quiet, order, other, its_order)
    is_region = quiet.events["kind"] == REGION
    quiet.events["computed"][is_region] = quiet.shares.max(axis=1)
    return quiet


def _order(log: Log) -> Order:
    kinds = log.events["kind"]
    ranks = log.events["rank"]
    of_ranks = np.flatnonzero(kinds < FIRST_NETWORK_EVENT)
    events = of_ranks[np.argsort(ranks[of_ranks], kind="stable")]
    regions = np.argsort(ranks[kinds == REGION], kind="stable")
    return Order(events, log.events["transfer"][events], regions)


def _did_the_same(log: Log, order: Order, other: Log, its_order: Order) -> bool:
    """Whether each rank's calls, their phases and their bytes are the same."""
    for field in ("rank", "kind", "phase"):
        ours = log.events[field][order.events]
        theirs = other.events[field][its_order.events]
        if not np.array_equal(ours, theirs):
            return False
    ours = log.costs[order.transfers, BYTES]
    theirs = other.costs[its_order.transfers, BYTES]
    return np.array_equal(ours, theirs) and not other.timing_decides


def _take_least(quiet: Log, order: Order, other: Log, its_order: Order) -> None:
    bursts = quiet.events["computed"]
    its_bursts = other.events["computed"][its_order.events]
    bursts[order.events] = np.minimum(bursts[order.events], its_bursts)

    seconds = quiet.costs[:, SECONDS]  # a reduction's own computing
    its_seconds = other.costs[its_order.transfers, SECONDS]
    seconds[order.transfers] = np.minimum(seconds[order.transfers], its_seconds)

    shares = quiet.shares[order.regions]
    its_shares = other.shares[its_order.regions]
    least = np.minimum(shares, its_shares)
    # A dynamic schedule gives a heavy chunk to another thread each time, and
    # the least of each thread's times would lose that chunk. So such a loop is
    # taken whole, from its fastest repeat.
    is_faster = its_shares.max(axis=1) < shares.max(axis=1)
    whole = np.where(is_faster[:, np.newaxis], its_shares, shares)
    dynamic = quiet.dynamic[order.regions]
    quiet.shares[order.regions] = np.where(dynamic[:, np.newaxis], whole, least)
