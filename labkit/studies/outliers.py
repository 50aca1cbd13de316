"""Finding the one noisy point on a curve of efficiency against size.

Such a curve rises, and it is nearly straight when log(E / (1 - E)) is drawn
against log(size): that is so whenever overhead and work each follow a power of
the size. A point is noisy if the curve is rough with it, and much smoother
without it.
"""

import numpy as np

from labkit.compiling import Array

FEWEST_SIZES = 4  # among three, any one could be the noisy one
# In units of efficiency, summed over the curve: below this, all points stay.
ROUGH = 0.08
SMOOTHER = 0.5  # what dropping a point must leave of the roughness, at most
# Efficiencies count as at least this far from 0 and 1, where the logarithm has
# no end.
EDGE = 0.01


def without_outlier(sizes: Array, efficiencies: Array) -> tuple[Array, Array]:
    """The same curve, with at most one point less. The sizes must ascend."""
    if len(sizes) < FEWEST_SIZES or len(set(sizes)) < len(sizes):
        return sizes, efficiencies
    roughness = _roughness(sizes, efficiencies)
    if roughness < ROUGH:
        return sizes, efficiencies
    # An end has nothing beyond it to disagree with, so it is suspect only if
    # the curve falls there.
    suspects = list(range(1, len(sizes) - 1))
    if efficiencies[0] > efficiencies[1]:
        suspects.append(0)
    if efficiencies[-1] < efficiencies[-2]:
        suspects.append(len(sizes) - 1)
    without = [
        (np.delete(sizes, i), np.delete(efficiencies, i)) for i in suspects
    ]
    smoothest = min(without, key=lambda curve: _roughness(*curve))
    if _roughness(*smoothest) <= SMOOTHER * roughness:
        return smoothest
    return sizes, efficiencies


def _roughness(sizes: Array, efficiencies: Array) -> float:
    """How far the curve falls, plus how far it is from being straight.

    Each point is compared with the line between its neighbors.
    """
    bounded = efficiencies.clip(EDGE, 1 - EDGE)
    x = np.log(sizes)
    y = np.log(bounded / (1 - bounded))
    along = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    on_line = y[:-2] + along * (y[2:] - y[:-2])
    expected = 1 / (1 + np.exp(-on_line))
    falls = np.maximum(-np.diff(bounded), 0)
    return float(falls.sum() + np.abs(bounded[1:-1] - expected).sum())
