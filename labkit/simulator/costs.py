"""What each collective costs, by the algorithm that MPICH uses for it.

A cost is the number of latencies and the bytes on the critical path. Thakur,
Rabenseifner and Gropp, "Optimization of Collective Communication Operations in
MPICH" (2005). docs/measuring.md has the table.
"""

import math
from collections.abc import Sequence

import numpy as np

Cost = tuple[float, float]  # latencies, bytes

# Up to these sizes in bytes, MPICH saves on latencies rather than on bytes.
SHORT_REDUCTION = 2048
SHORT_BLOCK = 256
IN_FLIGHT = 4  # messages that a rank has under way at a time, in an all-to-all


def rounds(ranks: int) -> int:
    return math.ceil(math.log2(ranks))


def tree(ranks: int, nbytes: int = 0) -> Cost:
    """A binomial tree, or recursive doubling: the whole message per round."""
    return rounds(ranks), rounds(ranks) * nbytes


def reduce(ranks: int, nbytes: int) -> Cost:
    """A long message is halved again and again, reduced, and then gathered."""
    if nbytes <= SHORT_REDUCTION:
        return tree(ranks, nbytes)
    return 2 * rounds(ranks), 2 * nbytes * (ranks - 1) / ranks


def gather(sizes: Sequence[int], root: int | None = None) -> Cost:
    """A tree, whose root's link carries all blocks but its own.

    Without a root, the link of every rank does.
    """
    own = min(sizes) if root is None else sizes[root]
    return rounds(len(sizes)), sum(sizes) - own


def exchange(sent: np.ndarray) -> Cost:
    """Direct messages, given the bytes from each rank to each.

    An empty message is not sent.
    """
    sent = sent.copy()
    np.fill_diagonal(sent, 0)
    partners = max((sent > 0).sum(axis=0).max(), (sent > 0).sum(axis=1).max())
    nbytes = max(sent.sum(axis=0).max(), sent.sum(axis=1).max())
    return math.ceil(partners / IN_FLIGHT), nbytes


def all_to_all(ranks: int, block: int) -> Cost:
    """Blocks of equal size.

    Short ones are forwarded, to save on latencies: Bruck's algorithm.
    """
    if block <= SHORT_BLOCK:
        return rounds(ranks), rounds(ranks) * block * ranks / 2
    return math.ceil((ranks - 1) / IN_FLIGHT), (ranks - 1) * block
