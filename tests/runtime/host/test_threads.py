"""Real threads start together."""

import labkit as lk
from labkit.runtime.host import threads


def test_threads_are_woken_before_the_clock_starts_and_the_function_runs_once(monkeypatch):
    events, delays = [], [1e-3, 1e-3, 1e-6, 1e-6]  # what empty regions take: two are slow

    def empty_regions(regions):
        events.append("wake")
        return delays.pop(0)

    monkeypatch.setattr(threads, "fork_and_join_seconds", empty_regions)
    monkeypatch.setattr(threads, "LONGEST_WAKING", 60)
    monkeypatch.setattr(threads.numba, "get_num_threads", lambda: 2)
    lk.run(lambda problem, threads: events.append("run"), None, "threads", 2)
    assert events == ["wake"] * 4 + ["run"]
