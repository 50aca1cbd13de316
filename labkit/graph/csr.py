"""Building and indexing the arrays of the compressed sparse row form."""

import numpy as np

from labkit.compiling import Array, kernel


def compress(
    src: Array, dst: Array, rows: int, directed: bool
) -> tuple[Array, Array, int]:
    """Offsets, neighbors, and the number of arcs before repeats were merged.

    One sort and two passes in order are faster than putting each arc straight
    in its place.
    """
    arcs_per_edge = 1 if directed else 2
    keys = np.empty(arcs_per_edge * len(src), np.int64)
    arcs = _to_keys(src, dst, directed, keys)
    keys = keys[:arcs]
    keys.sort()

    lengths = np.zeros(rows + 1, np.int64)
    neighbors = np.empty(arcs, np.uint32)
    distinct = _from_keys(keys, lengths, neighbors)
    return lengths.cumsum(), neighbors[:distinct], arcs


@kernel
def _to_keys(src: Array, dst: Array, directed: bool, keys: Array) -> int:
    """Write one integer per arc, which sorts as (u, v) does. Count them."""
    size = 0
    for i in range(len(src)):
        u = np.int64(src[i])
        v = np.int64(dst[i])
        if directed:
            keys[size] = u << 32 | v
            size += 1
        elif u != v:
            keys[size] = u << 32 | v
            keys[size + 1] = v << 32 | u
            size += 2
    return size


@kernel
def _from_keys(keys: Array, lengths: Array, neighbors: Array) -> int:
    """Fill in the neighbors from sorted keys, skipping repeats. Count them.

    Row u's length goes to `lengths[u + 1]`.
    """
    size = 0
    for i in range(len(keys)):
        if i == 0 or keys[i] != keys[i - 1]:
            u = keys[i] >> 32
            v = keys[i] & 0xFFFFFFFF
            lengths[u + 1] += 1
            neighbors[size] = v
            size += 1
    return size


def runs(starts: Array, lengths: Array) -> Array:
    """Runs of consecutive indices, end to end.

    >>> runs(np.array([10, 50]), np.array([3, 2])).tolist()
    [10, 11, 12, 50, 51]
    """
    starts_in_result = lengths.cumsum() - lengths
    shifts = np.repeat(starts - starts_in_result, lengths)
    return shifts + np.arange(len(shifts))
