"""Graphs that only the ranks hold, and engines that labkit did not start."""

import numpy as np
import pytest
from support import PARTITIONS

import labkit as lk
from labkit.algorithms.comparing import difference
from labkit.runtime.cluster_backend import distribute
from labkit.runtime.job import Job


@pytest.mark.parametrize("partition", PARTITIONS)
def test_ranks_generate_their_own_parts(cluster, partition):
    far, here = (maker.rmat(8, directed=True) for maker in (lk.distributed, lk.generators))
    for name in ("pagerank", "truss", "colorprop"):
        result = lk.run(name, far, "mpi", 3, cluster=cluster, partition=partition)
        assert difference(result.value, lk.run(name, here).value) is None
    job = Job(lk.ALGORITHMS["colorprop"].mpi, {}, ranks=3, partition=partition)
    _, parts = distribute(cluster, job, far)
    assert not any(len(part.neighbors) for part in parts)


@pytest.mark.parametrize(
    "file, name, options", [("g.lkg", "centrality", {"k": 2}), ("g.gra", "truss", {})]
)
def test_ranks_read_their_own_parts(cluster, tmp_path, file, name, options):
    lk.save(club := lk.load("karate"), tmp_path / file)
    far = lk.distributed.read(tmp_path / file)
    value = lk.run(name, far, "mpi", 4, cluster=cluster, **options).value
    assert lk.ALGORITHMS[name].verify(club, value, **options)
    with pytest.raises(lk.InputError, match="Only ranks hold"):
        lk.run(name, far, **options)


def test_an_attached_cluster_is_used_and_never_stopped(monkeypatch):
    club = lk.load("karate")
    with lk.Cluster(2) as theirs:
        monkeypatch.setenv(
            "LABKIT_ATTACH", str(theirs.engines.folder / "security/ipcontroller-labkit-client.json")
        )
        ranks = theirs.engines.ranks
        assert lk.run("triangles", club, "mpi", 2).value == 45
        with pytest.raises(lk.InputError, match="has 2 engines"):
            lk.Cluster(3)
        with lk.Cluster() as guest, pytest.raises(lk.Deadlock) as caught:
            lk.run(lambda comm, part: comm.Recv(np.empty(1)), club, cluster=guest)
        assert "not labkit's to stop" in caught.value.__notes__[0]
        assert theirs.engines.ranks == ranks and all(rank.is_running() for rank in ranks)


def test_attached_engines_drop_a_guests_problems_when_it_leaves():
    held = "len(__import__('labkit.runtime.problems').runtime.problems.held)"
    club = lk.load("karate")
    with lk.Cluster(1) as theirs:
        connection = theirs.engines.folder / "security" / "ipcontroller-labkit-client.json"
        with lk.Cluster(attach=connection) as guest:
            lk.run(lambda comm, part: None, club, cluster=guest)
            assert theirs.client[:].apply_sync(eval, held) == [1]
            assert guest.rank_placements[0].cpu == theirs.rank_placements[0].cpu
        assert theirs.client[:].apply_sync(eval, held) == [0]


def test_a_profile_that_is_not_there():
    with pytest.raises(lk.InputError, match="ipython profile create"):
        lk.Cluster(profile="no-such-profile")


def test_the_panel_shows_points_as_they_arrive_and_errors_as_text(cluster, tmp_path):
    from labkit.plots.panel import Panel

    live, pictures = Panel("colorprop", "web:tiny", "mpi", 4, cluster), []
    live.image.observe(lambda change: pictures.append(change.new), "value")
    live.run()
    assert "Done." in live.status.value and len(set(map(bytes, pictures))) == 3
    live.study.save(tmp_path / "s.json")
    assert lk.replay(tmp_path / "s.json").axes[0].get_title() == "Speedup"
    live = Panel("centrality", "roads:tiny", "mpi", 2, cluster)
    live.run()
    assert "needs a graph with colors" in live.status.value and not live.button.disabled
