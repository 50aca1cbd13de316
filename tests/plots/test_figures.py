"""The plots of a study, and their captions."""

import numpy as np
import pytest

import labkit as lk
from labkit.plots import figures, style

HYBRID_PLOTS = ["hybrid_speedup", "hybrid_efficiency"]


def projected(algorithm, graph, **how):
    """No point needs a core of its own, so the plots have data on any machine."""
    return lk.scaling(algorithm, graph, [], "mpi", network="ethernet", repeats=1, **how)


@pytest.fixture(scope="module")
def over_sizes():
    """The first three sizes grow as p does. The last is far more efficient."""
    return projected(
        "colorprop", lk.generators.grid, sizes=[400, 800, 1600, 25_600], project=[2, 4]
    )


@pytest.fixture(scope="module")
def hybrid():
    return projected("truss", lk.load("karate"), project=[1, 2], threads=[1, 2])


@pytest.fixture(scope="module")
def study(cluster):
    """Measured, and with oversubscribed points on a small machine."""
    return lk.scaling(
        "colorprop", lk.generators.web, [1, 2, 8], sizes=[500, 4000], repeats=2, cluster=cluster
    )


def crossed_efficiency(study):
    """An efficiency that two ranks miss at the smallest size, and pass at the largest."""
    efficiencies = study.table.query("p == 2").sort_values("size").efficiency
    return (efficiencies.iloc[0] + efficiencies.iloc[-1]) / 2


def values_drawn(ax):
    """Those of points, cells and bars. Ideal lines, fits and arrows off the grid do not count."""
    values = []
    for line in ax.lines:
        if line.get_marker() in list("osD^vP<>") and line.get_linestyle() != "None":
            values += list(line.get_ydata())
    for image in ax.images:
        values += list(image.get_array().compressed())
    for bars in ax.containers:
        values += [bar.get_height() for bar in bars if bar.get_height() > 0]
    return [value for value in values if np.isfinite(value)]


@pytest.mark.parametrize("name", figures.NAMES)
def test_every_plot_has_labels_and_a_caption(over_sizes, hybrid, name, monkeypatch):
    monkeypatch.setattr(style, "say", lambda ax, text: pytest.fail(f"A placeholder: {text}"))
    study = hybrid if name in HYBRID_PLOTS else over_sizes
    figure = study.plot(name, efficiency=crossed_efficiency(over_sizes))
    figure.canvas.draw()
    for ax in figure.axes:
        if ax.get_label() != "<colorbar>":
            assert values_drawn(ax)
            assert ax.get_title() and ax.get_xlabel() and ax.get_ylabel()
    assert study.points[0].algorithm in figure.get_supxlabel()
    assert "usable" in figure.get_supxlabel()


def test_an_ideal_line_alone_is_no_data():
    only_oversubscribed = lk.Study.from_timings({2: 1.0}, serial=1, cores=1)
    [ax] = only_oversubscribed.plot("amdahl").axes
    assert ax.lines and not values_drawn(ax)


def test_every_plot_of_a_measured_study_has_labels(study):
    figure = study.plot(*figures.NAMES)
    figure.canvas.draw()
    for ax in figure.axes:
        assert ax.get_label() == "<colorbar>" or (ax.get_title() and ax.get_ylabel())


def test_plots_never_fail_where_nothing_could_be_measured():
    for study in (
        lk.Study.from_timings({2: 1.0}, serial=1, cores=1),
        lk.Study([], {"cpu": "", "usable_cores": 1}),
    ):
        figure = study.plot(*figures.NAMES)
        figure.canvas.draw()
        assert len([ax for ax in figure.axes if ax.get_label() != "<colorbar>"]) == len(
            figures.NAMES
        )


def test_oversubscribed_points_are_on_no_line():
    figure = lk.Study.from_timings({2: 5, 4: 8}, serial=10, cores=2).plot("speedup")
    drawn = {line.get_label(): line for line in figure.axes[0].lines}
    assert drawn["MPI (measured)"].get_xydata().tolist() == [[2, 2]]
    assert drawn["MPI (oversubscribed)"].get_linestyle() == "None"


def test_a_plot_that_shows_only_the_largest_size_names_it(study):
    largest = study.table.sort_values("size").graph.iloc[-1]
    for names in (["breakdown"], ["hybrid_speedup"], ["speedup", "isoefficiency"]):
        assert f"fixed size: {largest})" in study.plot(*names).get_supxlabel()
    assert "fixed size" not in study.plot("speedup").get_supxlabel()


def test_the_caption_says_when_repeats_differ_widely():
    calm, noisy = (lk.Study.from_timings({2: [1, t]}, serial=2, cores=2) for t in (1.2, 3))
    assert "noisy" not in calm.caption and "differ by up to 3.0 times" in noisy.caption


def test_the_ideal_line_does_not_flatten_the_data():
    study = lk.Study.from_timings({2: 5, 16: 2, 128: 4}, serial=8, cores=128)
    speedup, time = study.plot("speedup", "time").axes
    assert speedup.get_ylim()[0] < 1 and 4 < speedup.get_ylim()[1] < 10
    assert 1 < time.get_ylim()[0] < 2 and time.get_ylim()[1] > 8


def test_the_legend_names_a_network_only_where_points_differ_in_it():
    how = {"project": [4, 8], "network": "ethernet", "repeats": 1}
    for workers, label in (([], "MPI (projected)"), ([1], "MPI (projected for gigabit Ethernet)")):
        figure = lk.scaling("bfs", lk.load("karate"), workers, "mpi", **how).plot("speedup")
        assert label in figure.axes[0].get_legend_handles_labels()[1]
        assert "gigabit Ethernet" in figure.get_supxlabel()


def test_no_line_joins_two_networks():
    def on(network):
        return lk.scaling(
            "bfs", lk.load("karate"), [1], "mpi", project=[4, 8], network=network, repeats=1
        )

    [ax] = (on("ethernet") + on("infiniband")).plot("speedup").axes
    lines = [line for line in ax.lines if line.get_linestyle() == "--"]
    assert [line.get_xdata().tolist() for line in lines] == [[1, 4, 8]] * 2
    assert "Ethernet" in lines[0].get_label() and "InfiniBand" in lines[1].get_label()
