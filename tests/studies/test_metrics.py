import numpy as np
import pytest

import labkit as lk
from labkit.studies import metrics


def summing(sizes, ps=(4, 8, 16, 32), cores=32):
    """Grama et al.'s sum of n numbers: Ts = n and Tp = n/p + 2 log2 p."""
    rows = [{"size": n, "workers": 1, "seconds": n, "backend": "serial"} for n in sizes]
    rows += [
        {"size": n, "workers": p, "seconds": n / p + 2 * np.log2(p)} for n in sizes for p in ps
    ]
    return lk.Study.from_timings(rows, cores=cores)


@pytest.mark.parametrize("sizes", [[10, 100, 1000, 10_000], [64, 192, 512, 1280]])
def test_the_textbook_sum(sizes):
    study = summing(sizes)
    assert study.isoefficiency(0.8)["size"].tolist() == pytest.approx([64, 192, 512, 1280])
    best = study.growth(0.8).iloc[0]
    assert (best.law, best.constant, best.r_squared) == (
        "p log p",
        pytest.approx(8),
        pytest.approx(1),
    )


def test_a_grid_that_misses_the_target_says_so():
    found = summing([100, 300]).isoefficiency(0.8)
    assert found.status.tolist() == ["below the smallest size", "reached", *["not reached"] * 2]
    assert found["size"].isna().tolist() == [True, False, True, True]


def test_a_lucky_small_size_is_not_the_answer():
    assert metrics.isoefficient_size([1, 2, 4, 8], [0.9, 0.3, 0.5, 0.7], 0.5).size == pytest.approx(
        4
    )


def test_the_pagerank_reports_table():
    times = {
        "A": [0.3473, 0.1843, 0.1017, 0.0709, 0.0572, 0.0767],
        "B": [0.5855, 0.3046, 0.1320, 0.0820, 0.0653, 0.0735],
        "LiveJournal": [0.4193, 0.2645, 0.1626, 0.1467, 0.1712, 0.3056],
    }
    rows = [
        {"graph": g, "workers": 2**i, "seconds": s} for g in times for i, s in enumerate(times[g])
    ]
    table = lk.Study.from_timings(rows, serial="one worker", cores=32).table
    best = table.loc[table.groupby("graph").speedup.idxmax()]
    assert (best.speedup.round(2).tolist(), best.p.tolist()) == ([6.07, 8.97, 2.86], [16, 16, 8])
    assert table.query("efficiency > 1")[["graph", "p"]].values.tolist() == [["B", 4]]


def test_the_truss_reports_serial_fraction():
    row = lk.Study.from_timings({8: 9.332}, serial=12.956, cores=8).table.iloc[-1]
    assert (round(row.karp_flatt, 2), round(row.overhead, 1)) == (0.68, 61.7)


def test_fits_recover_their_laws_and_ignore_oversubscribed_points():
    times = {2: 55.0, 4: 32.5, 8: 21.25, 16: 999.0}  # 10 s of 100 are serial
    fit = lk.Study.from_timings(times, serial=100, cores=8).amdahl().iloc[0]
    assert (fit.serial_fraction, fit.limit, fit.points) == (
        pytest.approx(0.1),
        pytest.approx(10),
        3,
    )

    rows = [{"size": p, "workers": p, "seconds": 10} for p in (1, 2, 4, 8)]  # 2 s of 10 are serial
    rows += [
        {"size": p, "workers": 1, "seconds": 2 + 8 * p, "backend": "serial"} for p in (1, 2, 4, 8)
    ]
    study = lk.Study.from_timings(rows, cores=8)
    assert study.gustafson().serial_fraction.tolist() == pytest.approx([0.2])
    assert study.weak().weak_efficiency.tolist() == [1] * 4
    assert summing([10, 10_000], cores=8).isoefficiency(0.8).p.tolist() == [4, 8]


def test_the_overhead_line():
    times = {p: (50 + 6.831 + 2.919 * p) / p for p in (2, 4, 8)}
    line = lk.Study.from_timings(times, serial=50, cores=8).overhead_line().iloc[0]
    assert [line.intercept, line.slope] == pytest.approx([6.831, 2.919])


@pytest.mark.parametrize(
    "times, serial, message",
    [
        ({2: 1.0}, None, "serial time"),
        ({2: -1}, 1, "positive"),
        ({2: "1,5"}, 1, "'1,5'"),
        ({}, 1, "Give"),
    ],
)
def test_bad_timings(times, serial, message):
    with pytest.raises(lk.InputError, match=message):
        lk.Study.from_timings(times, serial=serial, cores=2)
