"""The measures of parallel performance, as plain functions of numbers or arrays.

`serial` is the time of the serial version, `parallel` the time on `p` cores.
Grama, Gupta, Karypis and Kumar, "Introduction to Parallel Computing", chapter 5.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labkit.errors import InputError

GROWTHS: dict[str, Callable[[Any], Any]] = {
    "p": lambda p: p,
    "p log p": lambda p: p * np.log2(p),
    "p^1.5": lambda p: p**1.5,
    "p^2": lambda p: p**2,
}


def speedup(serial: Any, parallel: Any) -> Any:
    return serial / parallel


def efficiency(serial: Any, parallel: Any, p: Any) -> Any:
    """The share of the cores' time that went into work which the serial version does too."""
    return serial / (p * parallel)


def overhead(serial: Any, parallel: Any, p: Any) -> Any:
    """The core-seconds spent on anything else."""
    return p * parallel - serial


def karp_flatt(speedup: Any, p: Any) -> Any:
    """The serial fraction that would explain this speedup. There is none for p = 1.

    >>> round(float(karp_flatt(12.956 / 9.332, 8)), 2)
    0.68
    """
    return (1 / speedup - 1 / p) / np.where(p > 1, 1 - 1 / p, np.nan)


def amdahl(serial_fraction: Any, p: Any) -> Any:
    """The speedup on a fixed problem, of which this fraction cannot be shared out."""
    return 1 / (serial_fraction + (1 - serial_fraction) / p)


def gustafson(serial_fraction: Any, p: Any) -> Any:
    """The speedup on a problem that grows with p, when this share of the parallel run is serial."""
    return p - serial_fraction * (p - 1)


def fit_amdahl(p: ArrayLike, speedups: ArrayLike) -> float:
    """The serial fraction, by least squares on 1/S, in which Amdahl's law is linear."""
    p, speedups = np.asarray(p, float), np.asarray(speedups, float)
    return _slope(1 - 1 / p, 1 / speedups - 1 / p)


def fit_gustafson(p: ArrayLike, scaled_speedups: ArrayLike) -> float:
    """The serial fraction, by least squares."""
    p = np.asarray(p, float)
    return _slope(p - 1, p - np.asarray(scaled_speedups, float))


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(x @ y / (x @ x)) if x.any() else float("nan")


def r_squared(seen: ArrayLike, fitted: ArrayLike) -> float:
    """The share of the variation that a fit explains. Fewer than three points cannot tell."""
    seen, fitted = np.asarray(seen, float), np.asarray(fitted, float)
    if len(seen) < 3 or not seen.var():
        return float("nan")
    return float(1 - np.mean((seen - fitted) ** 2) / seen.var())


class Isoefficient(NamedTuple):
    size: float  # NaN unless the grid brackets the target
    status: str  # "reached", "below the smallest size" or "not reached"


def isoefficient_size(sizes: ArrayLike, efficiencies: ArrayLike, target: float) -> Isoefficient:
    """For one p: the size from which efficiency stays at or above the target.

    Between two sizes, the overhead ratio 1/E - 1 is taken to follow a power of the size.
    Nothing is extrapolated.
    """
    if not 0 < target < 1:
        raise InputError(f"The target efficiency must lie between 0 and 1, not {target}.")
    order = np.argsort(np.asarray(sizes))
    n, e = np.asarray(sizes, float)[order], np.asarray(efficiencies, float)[order]
    short = np.flatnonzero(e < target - 1e-12)
    if not len(short):
        exact = abs(e[0] - target) < 1e-12
        return (
            Isoefficient(n[0], "reached")
            if exact
            else Isoefficient(np.nan, "below the smallest size")
        )
    if (i := short[-1]) == len(n) - 1:
        return Isoefficient(np.nan, "not reached")
    levels = np.array([e[i], target, e[i + 1]])
    low, goal, high = np.log(1 / levels - 1) if e[i + 1] < 1 else levels
    return Isoefficient(float(n[i] * (n[i + 1] / n[i]) ** ((goal - low) / (high - low))), "reached")


class Growth(NamedTuple):
    law: str
    constant: float  # size = constant * law(p)
    r_squared: float  # of log size
    factor: float  # by which the sizes typically miss the law: 1 is a perfect fit


def fit_growth(p: ArrayLike, sizes: ArrayLike) -> list[Growth]:
    """How well each textbook law fits an isoefficiency curve (p > 1), the best first."""
    logs, fits = np.log(np.asarray(sizes, float)), []
    for law, grow in GROWTHS.items():
        shape = np.log(grow(np.asarray(p, float)))
        offset, miss = np.mean(logs - shape), np.std(logs - shape)
        fits.append(Growth(law, np.exp(offset), r_squared(logs, shape + offset), np.exp(miss)))
    return sorted(fits, key=lambda fit: fit.factor)
