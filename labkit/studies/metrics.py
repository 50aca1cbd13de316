"""The measures of parallel performance, as functions of numbers or arrays.

`serial` is the time of the serial version, `parallel` the time on `p` cores.
See Grama, Gupta, Karypis and Kumar, "Introduction to Parallel Computing",
chapter 5.
"""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labkit.errors import InputError
from labkit.studies.outliers import EDGE, without_outlier

Numbers = Any  # one number, a NumPy array or a pandas Series

GROWTHS: dict[str, Callable[[Numbers], Numbers]] = {
    "p": lambda p: p,
    "p log p": lambda p: p * np.log2(p),
    "p^1.5": lambda p: p**1.5,
    "p^2": lambda p: p**2,
}


def speedup(serial: Numbers, parallel: Numbers) -> Numbers:
    return serial / parallel


def efficiency(serial: Numbers, parallel: Numbers, p: Numbers) -> Numbers:
    """The share of the cores' time spent on the serial version's work."""
    return serial / (p * parallel)


def overhead(serial: Numbers, parallel: Numbers, p: Numbers) -> Numbers:
    """The core-seconds spent on anything else."""
    return p * parallel - serial


def karp_flatt(speedup: Numbers, p: Numbers) -> Numbers:
    """The serial fraction that explains this speedup. There is none for p = 1.

    >>> round(float(karp_flatt(12.956 / 9.332, 8)), 2)
    0.68
    """
    return (1 / speedup - 1 / p) / np.where(p > 1, 1 - 1 / p, np.nan)


def amdahl(serial_fraction: Numbers, p: Numbers) -> Numbers:
    """The speedup on a fixed problem, of which this fraction is serial."""
    return 1 / (serial_fraction + (1 - serial_fraction) / p)


def gustafson(serial_fraction: Numbers, p: Numbers) -> Numbers:
    """The speedup on a problem that grows with p.

    The fraction is the share of the parallel run that is serial.
    """
    return p - serial_fraction * (p - 1)


def fit_amdahl(p: ArrayLike, speedups: ArrayLike) -> float:
    """The serial fraction, by least squares on 1/S, where the law is linear."""
    p = np.asarray(p, float)
    speedups = np.asarray(speedups, float)
    return _slope(1 - 1 / p, 1 / speedups - 1 / p)


def fit_gustafson(p: ArrayLike, scaled_speedups: ArrayLike) -> float:
    """The serial fraction, by least squares."""
    p = np.asarray(p, float)
    return _slope(p - 1, p - np.asarray(scaled_speedups, float))


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(x @ y / (x @ x)) if x.any() else float("nan")


def r_squared(seen: ArrayLike, fitted: ArrayLike) -> float:
    """The share of the variation that a fit explains.

    Fewer than three points cannot tell.
    """
    seen = np.asarray(seen, float)
    fitted = np.asarray(fitted, float)
    if len(seen) < 3 or not seen.var():
        return float("nan")
    return float(1 - np.mean((seen - fitted) ** 2) / seen.var())


REACHED = "reached"
BELOW_SMALLEST = "below the smallest size"
NOT_REACHED = "not reached"
ROUNDING = 1e-12  # an efficiency this near the target is on it


class Isoefficient(NamedTuple):
    size: float  # NaN unless the status is REACHED
    status: str
    # Of the efficiency curve there: a flat one gives a vague size.
    steepness: float = 1.0


def require_target(target: object) -> None:
    if not (isinstance(target, numbers.Real) and 0 < float(target) < 1):
        raise InputError(
            f"The target efficiency must lie between 0 and 1, not {target}."
        )


def isoefficient_size(
    sizes: ArrayLike, efficiencies: ArrayLike, target: float
) -> Isoefficient:
    """For one p: the size from which efficiency stays at or above the target.

    One point that disagrees with all the others is left out. Between two sizes,
    the overhead ratio 1/E - 1 is taken to follow a power of the size. Nothing
    is extrapolated.
    """
    require_target(target)
    order = np.argsort(np.asarray(sizes))
    n, e = without_outlier(
        np.asarray(sizes, float)[order], np.asarray(efficiencies, float)[order]
    )
    short = np.flatnonzero(e < target - ROUNDING)
    if not len(short):
        if abs(e[0] - target) < ROUNDING:
            return Isoefficient(n[0], REACHED)
        return Isoefficient(np.nan, BELOW_SMALLEST)
    last = short[-1]
    if last == len(n) - 1:
        return Isoefficient(np.nan, NOT_REACHED)
    levels = np.array([e[last], target, e[last + 1]])
    if e[last + 1] < 1:
        levels = np.log(1 / levels - 1)
    along = (levels[1] - levels[0]) / (levels[2] - levels[0])
    step = n[last + 1] / n[last]
    odds = np.clip(e[last : last + 2], EDGE, 1 - EDGE)
    odds = odds / (1 - odds)
    steepness = np.log(odds[1] / odds[0]) / np.log(step) if step > 1 else 1.0
    return Isoefficient(float(n[last] * step**along), REACHED, float(steepness))


class Growth(NamedTuple):
    law: str
    constant: float  # size = constant * law(p)
    r_squared: float  # of log size
    factor: float  # by which sizes typically miss the law: 1 is a perfect fit


def fit_growth(p: ArrayLike, sizes: ArrayLike) -> list[Growth]:
    """How well each law fits an isoefficiency curve (p > 1), the best first."""
    logs = np.log(np.asarray(sizes, float))
    fits = []
    for law, grow in GROWTHS.items():
        shape = np.log(grow(np.asarray(p, float)))
        offset = np.mean(logs - shape)
        miss = np.std(logs - shape)
        quality = r_squared(logs, shape + offset)
        fits.append(Growth(law, np.exp(offset), quality, np.exp(miss)))
    return sorted(fits, key=lambda fit: fit.factor)
