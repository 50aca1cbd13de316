"""Timings that others measured on real clusters: datasets/timings.toml."""

import tomllib

from labkit.errors import require_choice
from labkit.files import bundled
from labkit.studies.study import Study


def recorded(name: str) -> Study:
    """The timings in a course project's report: "pagerank" or "truss".

    The Study's `about` holds the credit. The reports give no serial time, so
    speedup is relative to one process.

    >>> on_graph_a = recorded("pagerank").select(graph="A")
    >>> round(float(on_graph_a.table.speedup.max()), 2)
    6.07
    """
    path = bundled("datasets") / "timings.toml"
    tables = tomllib.loads(path.read_text(encoding="utf-8"))
    require_choice("recorded study", name, tables)
    table = tables[name]
    rows = []
    for graph, times in table["seconds"].items():
        for p, seconds in zip(table["processes"], times, strict=True):
            rows.append({"graph": graph, "workers": p, "seconds": seconds})
    cores = max(table["processes"])
    study = Study.from_timings(
        rows, cores=cores, serial="one worker", algorithm=table["what"]
    )
    # The reports name no hardware.
    study.machine = {"cpu": f"Recorded by {table['credit']}"}
    study.about["credit"] = table["credit"]
    return study
