"""The cores that a process may use, and the one that it runs on."""

import pytest

from labkit.runtime.host import machine


@pytest.mark.parametrize(
    "membership, files, quota",
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000\n", "a/cpu.max": "50000 100000\n"}, 0.5),
        ("0::/", {"cpu.max": "max 100000\n"}, None),
        (
            "3:cpu:/docker/x",
            {"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"},
            3,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
    ],
)
def test_container_quotas(tmp_path, membership, files, quota):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.cgroup_quota(tmp_path, tmp_path / "membership") == quota


def test_a_rank_that_shares_a_cpu_moves_to_a_free_one_and_stays_unbound(monkeypatch):
    places = [("a", 2), ("b", 2), ("a", 2), ("a", 0), ("a", 2), ("a", 0)]
    positions = [machine.Position(host, cpu) for host, cpu in places]
    moves = []
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: {0, 1, 2, 3})
    monkeypatch.setattr(
        machine.os, "sched_setaffinity", lambda _, cpus: moves.append((me, {*cpus}))
    )
    for me in range(len(positions)):
        machine.move_to_free_cpu(positions, me)
    assert moves == [(2, {1}), (2, {0, 1, 2, 3}), (4, {3}), (4, {0, 1, 2, 3})]
