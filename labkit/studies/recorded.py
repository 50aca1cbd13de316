"""Timings that others measured on real clusters, as listed in datasets/timings.toml."""

import tomllib

from labkit.errors import require_choice
from labkit.files import bundled
from labkit.studies.study import Study


def recorded(name: str) -> Study:
    """A course report's table as a Study: "pagerank" or "truss". `about` holds the credit.

    The reports give no serial time, so speedup is relative to one process.

    >>> round(float(recorded("pagerank").select(graph="A").table.speedup.max()), 2)
    6.07
    """
    tables = tomllib.loads(
        (bundled("datasets") / "timings.toml").read_text(encoding="utf-8")
    )
    require_choice("recorded study", name, tables)
    table = tables[name]
    rows = [
        {"graph": graph, "workers": workers, "seconds": seconds}
        for graph, times in table["seconds"].items()
        for workers, seconds in zip(table["processes"], times, strict=True)
    ]
    cores = max(table["processes"])
    study = Study.from_timings(
        rows, cores=cores, serial="one worker", algorithm=table["what"]
    )
    study.machine = {
        "cpu": f"Recorded by {table['credit']}"
    }  # the reports name no hardware
    study.about["credit"] = table["credit"]
    return study
