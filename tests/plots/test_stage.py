"""The diagram of messages, the panel and the sliders."""

import time

import pytest

import labkit as lk
from labkit.plots import call_order, sliders
from labkit.plots.panel import Panel


def ring_then_gather(comm, _):
    right, left = (comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size
    request = comm.irecv(source=left, tag=5)
    comm.send(0, right, tag=5)
    request.wait()
    comm.gather(comm.sendrecv(0, left, source=right), root=1)


def test_real_and_virtual_ranks_give_the_same_arrows(cluster):
    real = lk.run(ring_then_gather, None, "mpi", 3, cluster=cluster)
    virtual = lk.project(ring_then_gather, None, 3, network="ethernet")
    assert real.trace.calls == virtual.trace.calls
    arrows = call_order.Layout([list(steps) for steps in real.trace.calls]).arrows
    around = [(0, 1), (1, 2), (2, 0), (1, 0), (2, 1), (0, 2)]
    pairs = [(arrow.start.rank, arrow.end.rank) for arrow in arrows]
    assert sorted(pairs) == sorted([*around, (0, 1), (2, 1)])
    assert all(arrow.start.time < arrow.end.time for arrow in arrows)
    assert lk.plots.messages(real).axes[0].get_title() == "ring_then_gather, 3 ranks"


def test_a_deadlock_is_drawn_as_its_cycle():
    with lk.expect_failure() as failure:
        lk.project(
            lambda comm, _: comm.recv(source=(comm.rank + 1) % 3), None, 4, network="ethernet"
        )
    edges = call_order.waits_for(failure.error.waiting).edges
    assert set(edges) == {(0, 1), (1, 2), (2, 0), (3, 1)}
    assert lk.plots.messages(failure.error).axes[1].get_title() == "A cycle of waiting"
    with pytest.raises(lk.InputError, match="at most 16 ranks"):
        lk.plots.messages(None)


def test_the_panel_keeps_earlier_runs_and_hides_a_plot_of_other_settings(cluster):
    panel = Panel("colorprop", "roads:tiny", "mpi", 4, cluster, network="ethernet")
    panel.run()
    assert "Done" in panel.status.value and panel.image.layout.display is None
    panel.controls["partition"].value = "cyclic"
    assert panel.image.layout.display == "none"
    panel.run()
    assert [study.table.label.max() for study in panel.earlier.values()] == ["balanced", "cyclic"]
    panel.controls["algorithm"].value = "centrality"
    offered = {name.partition(":")[0] for name in panel.controls["graph"].options}
    assert all(lk.load(f"{name}:tiny").colors is not None for name in offered) and offered


def test_cancel_ends_a_run_that_would_never_end(protected, tmp_path):
    def forever(path, threads=1):
        path.touch()
        while True:
            pass

    panel = Panel(forever, tmp_path / "begun", "threads", 2, None, serial=forever)
    panel.button.click()
    while not (tmp_path / "begun").exists() and panel.thread.is_alive():
        time.sleep(0.05)
    panel.cancel.click()
    panel.thread.join()
    assert "Cancelled" in panel.status.value and not panel.button.disabled


def test_the_sliders_keep_their_color_scale(monkeypatch):
    study = lk.scaling(
        "colorprop",
        lk.generators.grid,
        [],
        "mpi",
        sizes=[100, 400],
        project=[2, 4],
        network="ethernet",
        repeats=1,
    )
    for network in ("ethernet", "infiniband"):
        ax, bar = study.reprice(network).plot("efficiency_map").axes
        assert ax.images[0].get_clim() == (0, 1) and bar.get_ylabel() == "efficiency"
    monkeypatch.setattr(sliders, "has_browser", lambda: True)
    latency, _, presets, image = lk.network_sliders(study, "speedup").children
    before = image.value
    presets.children[1].click()
    assert latency.value == pytest.approx(1) and image.value != before
