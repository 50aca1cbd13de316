"""How an isoefficiency curve grows.

That is its exponent, and the textbook law if the data single one out.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from labkit.compiling import Array
from labkit.studies.metrics import GROWTHS

CONFIDENCE = 0.95
FEWEST_FOR_LAW = 4  # crossings
# A wider interval has room for two laws, whichever fits these points best.
WIDEST_FOR_LAW = 0.5
FLATTEST = 0.1  # steepness: no crossing counts for nothing
# Of log size: no crossing is known better than to 2%, however well they align.
LEAST_SCATTER = 0.02


class PowerLaw(NamedTuple):
    """size = middle_size * (p / middle_p) ** exponent.

    The interval is Student's, at CONFIDENCE.
    """

    exponent: float = math.nan
    low: float = math.nan
    high: float = math.nan
    law: str = ""  # unless the data rule out all other laws of GROWTHS
    middle_p: float = math.nan
    middle_size: float = math.nan


def fit_power_law(
    p: ArrayLike, sizes: ArrayLike, steepness: ArrayLike = 1.0
) -> PowerLaw:
    """Fit by least squares in logarithms.

    Two points give an exponent, but no bounds for it. Where efficiency rises
    slowly with the size, a little noise moves the crossing far. So each
    crossing is weighted by the square of that steepness.
    """
    workers = np.asarray(p, float)
    if len(workers) < 2:
        return PowerLaw()
    slopes = np.clip(np.asarray(steepness, float), FLATTEST, 1)
    weights = slopes**2 * np.ones(len(workers))
    weights /= weights.mean()
    x = np.log(workers)
    y = np.log(np.asarray(sizes, float))
    exponent = _slope(x, y, weights)
    middle_p = math.exp(np.average(x, weights=weights))
    middle_size = math.exp(np.average(y, weights=weights))
    margin = math.inf
    freedom = len(workers) - 2
    if freedom:
        scatter = _scatter(_squares(y - exponent * x, weights), freedom)
        margin = _student(freedom) * scatter / math.sqrt(_squares(x, weights))
    low = exponent - margin
    high = exponent + margin
    fit = PowerLaw(exponent, low, high, "", middle_p, middle_size)
    return fit._replace(law=_only_law(fit, workers, y, weights))


def _only_law(fit: PowerLaw, p: Array, log_sizes: Array, weights: Array) -> str:
    """The best law, if it fits the interval and an F-test rejects the rest."""
    if len(p) < FEWEST_FOR_LAW or fit.high - fit.low > WIDEST_FOR_LAW:
        return ""
    shapes = {law: np.log(grow(p)) for law, grow in GROWTHS.items()}
    misses = {
        law: _squares(log_sizes - shape, weights)
        for law, shape in shapes.items()
    }
    best, rival = sorted(misses, key=misses.__getitem__)[:2]
    freedom = len(p) - 1
    clearly_worse = (_student(freedom) * _scatter(misses[best], freedom)) ** 2
    rival_is_out = misses[rival] - misses[best] > clearly_worse
    exponent_of_best = _slope(np.log(p), shapes[best], weights)
    fits_interval = fit.low <= exponent_of_best <= fit.high
    return best if rival_is_out and fits_interval else ""


def _slope(x: Array, y: Array, weights: Array) -> float:
    return float(np.polyfit(x, y, 1, w=np.sqrt(weights))[0])


def _squares(values: Array, weights: Array) -> float:
    """Their weighted sum, about the mean."""
    return float(weights @ (values - np.average(values, weights=weights)) ** 2)


def _scatter(squares: float, freedom: int) -> float:
    return max(math.sqrt(squares / freedom), LEAST_SCATTER)


def _student(freedom: int) -> float:
    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2))
