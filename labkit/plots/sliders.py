"""Widgets for a lecture. With no browser to drive them, each is a still figure."""

import math
from typing import Any

from labkit.compat.ipython import in_notebook
from labkit.plots import style
from labkit.runtime.simulation import simulator
from labkit.runtime.worker.progress import is_headless
from labkit.studies.study import USUAL_TARGET, Study


def has_browser() -> bool:
    return in_notebook() and not is_headless()


def network_sliders(
    study: Study,
    *which: str,
    efficiency: float | list[float] = USUAL_TARGET,
    start: Any = "ethernet",
) -> Any:
    """Plot a study with sliders for the latency and bandwidth that its projections assume."""
    networks = simulator("network")
    first = networks.resolve_network(start)
    if not has_browser():
        return study.reprice(first).plot(*which, efficiency=efficiency)
    import ipywidgets as w

    def slider(description: str, low: float, high: float) -> Any:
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

    latency, bandwidth = (
        slider("latency (µs)", 0.1, 10_000),
        slider("bandwidth (MB/s)", 1, 100_000),
    )
    image = w.Image(format="png", layout={"max_width": "100%"})

    def draw(network: Any) -> None:
        figure = study.reprice(network).plot(*which, efficiency=efficiency)
        for ax in figure.axes:  # with fixed scales, what moves is the data
            limits = {
                "Speedup": (0.05, 1.3 * study.table.p.max()),
                "Efficiency": (0, 1.15),
            }
            if ax.get_title() in limits:
                ax.set_ylim(limits[ax.get_title()])
            if ax.get_title() == "Speedup":
                style.log_axis(ax)
        image.value = style.png(figure)

    choosing: list[Any] = []  # a preset that is moving both sliders

    def moved(_: Any) -> None:
        if not choosing:
            draw(
                networks.Network(
                    latency.value / 1e6,
                    bandwidth.value * 1e6,
                    "the sliders' network",
                )
            )

    def choose(network: Any) -> None:
        choosing.append(network)
        for control, value in (
            (latency, network.latency * 1e6),
            (bandwidth, network.bandwidth / 1e6),
        ):
            control.value = value
        choosing.clear()
        draw(network)

    buttons = [
        w.Button(description=each.name, layout={"width": "16em"})
        for each in networks.PRESETS.values()
    ]
    for button, network in zip(buttons, networks.PRESETS.values(), strict=True):
        button.on_click(lambda _, network=network: choose(network))
    for control in (latency, bandwidth):
        control.observe(moved, "value")
    choose(first)
    return w.VBox([latency, bandwidth, w.HBox(buttons), image])
