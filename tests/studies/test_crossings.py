"""Isoefficiency from exact formulas, with one point spoilt, and with seeded noise."""

import itertools

import numpy as np
import pytest

import labkit as lk
from labkit.studies import laws, metrics

SIZES = 4.0 ** np.arange(2, 9)


# The floor is 1 / E at an endless size. Above 1 the curve bends, so a wider gap costs accuracy.
@pytest.mark.parametrize("floor, error", [(1.0, 1e-6), (1.25, 0.35)])
@pytest.mark.parametrize("overhead", [300, 1000, 2500])
def test_one_noisy_point_neither_moves_nor_deletes_a_crossing(floor, error, overhead):
    exact = 1 / (floor + overhead / SIZES)
    expected = overhead / (2 - floor)
    for spoilt, factor in itertools.product(range(len(SIZES)), [0.2, 0.45, 2.5]):
        efficiencies = exact.copy()
        efficiencies[spoilt] *= factor
        found = metrics.isoefficient_size(SIZES, efficiencies, 0.5)
        assert found.size == pytest.approx(expected, rel=error), (spoilt, factor)


def test_a_curve_that_really_falls_again_has_no_crossing():
    falling = [0.1, 0.3, 0.55, 0.7, 0.45, 0.4, 0.35]
    assert metrics.isoefficient_size(SIZES, falling, 0.5).status == "not reached"


def test_the_interval_holds_the_true_exponent_and_a_named_law_is_the_true_one():
    random = np.random.default_rng(0)
    p = np.array([2, 4, 8, 16, 32])
    fits = [laws.fit_power_law(p, p**1.5 * random.lognormal(0, 0.1, 5)) for _ in range(400)]
    assert 0.92 < np.mean([fit.low <= 1.5 <= fit.high for fit in fits]) < 0.98
    named = [fit.law for fit in fits if fit.law]
    assert named.count("p^1.5") > 0.97 * len(named) > 50


def test_no_law_is_named_that_the_data_do_not_single_out():
    p = np.array([4, 6, 8, 12])
    assert laws.fit_power_law(p, p**1.5).law == ""  # p log p is within 2% of it here
    assert laws.fit_power_law(p, p**3.0).law == ""
    assert laws.fit_power_law(p, p**2.0).law == "p^2"
    two = laws.fit_power_law([2, 4], [10, 40])
    assert two[:4] == (pytest.approx(2), -np.inf, np.inf, "")


def test_an_exponent_rests_on_one_kind_of_point():
    rows = [{"size": n, "workers": 1, "seconds": n, "backend": "serial"} for n in SIZES]
    for n, p in itertools.product(SIZES, [2, 4, 8, 16]):
        kind, cost = ("measured", 500) if p == 2 else ("projected", 10 * p)
        rows.append({"size": n, "workers": p, "seconds": n / p + cost, "kind": kind})
    fit = lk.Study.from_timings(rows, cores=2).exponent(0.5).iloc[0]
    assert (fit.exponent, fit.points, fit.kind) == (pytest.approx(2), 3, "projected")
