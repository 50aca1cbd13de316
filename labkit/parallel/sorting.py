"""Sorting on threads. NumPy's sort is several times faster than Numba's, and releases the GIL."""

from concurrent.futures import ThreadPoolExecutor

import numba

from labkit.compiling import Array

WORTH_A_THREAD = 50_000  # keys


def sort_pieces(keys: Array, starts: Array, sizes: Array) -> None:
    """Sort each piece keys[starts[t]:starts[t] + sizes[t]] in place, a thread for each."""
    pieces = [keys[start : start + size] for start, size in zip(starts, sizes, strict=True)]
    if len(pieces) == 1 or sum(sizes) < WORTH_A_THREAD:
        for piece in pieces:
            piece.sort()
        return
    with ThreadPoolExecutor(numba.get_num_threads()) as pool:
        list(pool.map(lambda piece: piece.sort(), pieces))
