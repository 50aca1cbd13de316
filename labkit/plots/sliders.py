"""Sliders for the network of a study's projections.

With no browser to drive them, they are a still figure.
"""

import math
from typing import Any

from matplotlib.figure import Figure

from labkit.compat.ipython import in_notebook
from labkit.plots import style
from labkit.runtime.simulation import simulator
from labkit.runtime.worker.progress import is_headless
from labkit.studies.study import USUAL_TARGET, Study

Widget = Any  # of ipywidgets, which is imported only where there is a browser
Network = Any  # of the simulator, which the core does not import


def has_browser() -> bool:
    return in_notebook() and not is_headless()


def network_sliders(
    study: Study,
    *which: str,
    efficiency: float | list[float] = USUAL_TARGET,
    start: Network | str = "ethernet",
) -> Widget | Figure:
    """Plot a study, with sliders for its projections' latency and bandwidth."""
    networks = simulator("network")
    first = networks.resolve_network(start)
    if not has_browser():
        return study.reprice(first).plot(*which, efficiency=efficiency)
    import ipywidgets as w

    def slider(description: str, low: float, high: float) -> Widget:
        return w.FloatLogSlider(
            min=math.log10(low),
            max=math.log10(high),
            step=0.01,
            description=description,
            continuous_update=False,
            readout_format=",.1f",
            style={"description_width": "12em"},
            layout={"width": "45em"},
        )

    latency = slider("latency (µs)", 0.1, 10_000)
    bandwidth = slider("bandwidth (MB/s)", 1, 100_000)
    image = w.Image(format="png", layout={"max_width": "100%"})
    preset_is_moving_sliders = False

    def draw(network: Network) -> None:
        figure = study.reprice(network).plot(*which, efficiency=efficiency)
        for ax in figure.axes:  # with fixed scales, what moves is the data
            if ax.get_title() == "Speedup":
                ax.set_ylim(0.05, 1.3 * study.table.p.max())
                style.log_axis(ax)
            elif ax.get_title() == "Efficiency":
                ax.set_ylim(0, 1.15)
        image.value = style.png(figure)

    def moved(_: object) -> None:
        if not preset_is_moving_sliders:
            seconds = latency.value / 1e6
            bytes_per_second = bandwidth.value * 1e6
            name = "the sliders' network"
            draw(networks.Network(seconds, bytes_per_second, name))

    def choose(network: Network) -> None:
        nonlocal preset_is_moving_sliders
        preset_is_moving_sliders = True
        latency.value = network.latency * 1e6
        bandwidth.value = network.bandwidth / 1e6
        preset_is_moving_sliders = False
        draw(network)

    buttons = []
    for preset in networks.PRESETS.values():
        button = w.Button(description=preset.name, layout={"width": "16em"})
        button.on_click(lambda _, preset=preset: choose(preset))
        buttons.append(button)
    latency.observe(moved, "value")
    bandwidth.observe(moved, "value")
    choose(first)
    return w.VBox([latency, bandwidth, w.HBox(buttons), image])
