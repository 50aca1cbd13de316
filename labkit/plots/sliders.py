"""Widgets for a lecture. With no browser to drive them, each is a still figure."""

import math
from typing import Any

from IPython import get_ipython
from IPython.display import display

from labkit.runtime.virtual.network import Network, resolve_network
from labkit.runtime.worker.progress import is_headless
from labkit.studies.study import Study


def has_browser() -> bool:
    return hasattr(get_ipython(), "kernel") and not is_headless()


def network_sliders(
    study: Study, *which: str, efficiency: float | list[float] = 0.5, start: str = "ethernet"
) -> Any:
    """Plot a study with sliders for the latency and bandwidth that its projections assume."""
    first = resolve_network(start)
    if not has_browser():
        return study.reprice(first).plot(*which, efficiency=efficiency)
    import ipywidgets

    def draw(latency: float, bandwidth: float) -> None:
        network = Network(latency / 1e6, bandwidth * 1e6, "the sliders")
        display(study.reprice(network).plot(*which, efficiency=efficiency))

    def slider(description: str, value: float, low: float, high: float) -> Any:
        return ipywidgets.FloatLogSlider(
            value,
            min=math.log10(low),
            max=math.log10(high),
            description=description,
            continuous_update=False,
            readout_format=",.1f",
            style={"description_width": "12em"},
            layout={"width": "45em"},
        )

    sliders = {
        "latency": slider("latency (µs)", first.latency * 1e6, 0.1, 10_000),
        "bandwidth": slider("bandwidth (MB/s)", first.bandwidth / 1e6, 1, 100_000),
    }
    return ipywidgets.VBox([*sliders.values(), ipywidgets.interactive_output(draw, sliders)])
