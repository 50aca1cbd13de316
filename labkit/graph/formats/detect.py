"""Telling a file's format from its content. Where two readings fit, we ask, and never guess."""

import contextlib
import re

from labkit.compiling import Array
from labkit.errors import InputError
from labkit.graph.formats import (
    counted,
    course_files,
    edgelist,
    gra,
    markup,
    native,
)
from labkit.graph.formats.rows import WORD, Rows, read_rows
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph

READERS = {
    "edgelist": edgelist.read,
    "names": edgelist.read,  # an edge list whose ids are text, even those that look like numbers
    "graphalytics": edgelist.read_graphalytics,
    "mtx": counted.read_matrix_market,
    "metis": counted.read_metis,
    "dimacs": counted.read_dimacs,
    "connectivity": course_files.read_connectivity,
    "pagerank": course_files.read_pagerank,
    "centrality": course_files.read_centrality,
    "gra": gra.read,
    "gml": markup.read_gml,
    "graphml": markup.read_graphml,
    "lkg": native.read,
}
NO_COINCIDENCE = (
    20  # a first line that counts this many others rightly is no edge
)


def by_marks(source: Source) -> str | None:
    """The format, if the file announces it. None means plain lines of numbers or names."""
    if source.path.is_dir():
        return "centrality"
    if source.start.startswith(native.MAGIC):
        return "lkg"
    if source.is_binary:
        claimed = int.from_bytes(source.start[:4], "little")
        if (
            ".gra" in source.path.suffixes
            or int.from_bytes(source.start[8:12], "little") < claimed < 2**29
        ):
            return "gra"
        raise source.error(
            "it is neither text nor a binary format that labkit knows (.gra, .lkg)."
        )
    top = "\n".join(source.head[:200])
    if re.search(r"%MatrixMarket\s+matrix", top, re.I | re.M):
        return "mtx"
    if "<graphml" in top:
        return "graphml"
    if markup.GML_START.search(top):
        return "gml"
    if any(counted.DIMACS_HEADER.match(line) for line in source.head):
        return "dimacs"
    if re.match(
        r"\s*(<[!?a-zA-Z]|[{\[]|%PDF|\*[vV]ertices|(strict )?(di)?graph\b.*\{)",
        top,
    ):
        raise source.error(
            "it looks like HTML, XML, JSON, PDF, Pajek or DOT. Save the graph as an edge list."
        )
    if end := re.search(r"\.([ev])(\.\w+)?$", source.path.name):
        other = (
            source.path.name[: end.start()]
            + (".v" if end[1] == "e" else ".e")
            + (end[2] or "")
        )
        return "graphalytics" if source.path.with_name(other).exists() else None
    return None


def read_unmarked(
    source: Source, directed: bool | None, layout: edgelist.Layout
) -> Graph:
    """An edge list, or one of the three formats that begin with `n m`."""
    named = bool({".graph", ".mgraph", ".metis"} & set(source.path.suffixes))
    with contextlib.suppress(
        InputError
    ):  # its first lines may be another format's
        if (
            not named
            and (ends := edgelist.large_and_regular(source, layout))
            and not _may_count(*ends)
        ):
            return edgelist.read(source, directed, layout, ends=ends)
    source.remarks.clear()
    rows = read_rows(source)
    at = counted.first_numbers(rows)
    sizes = [] if at is None else rows.row(at)
    told = layout.header is not None or layout.columns or layout.color_column
    if at is None or told or not 2 <= len(sizes) <= 4 or min(sizes) < 0:
        return edgelist.read(source, directed, layout, rows)
    body = rows[at + 1 :]
    if not named and (
        re.search(
            r"(?i)directed|nodes:|^%\s*(a?sym|bip)", edgelist.comments(source)
        )
        or _under_names(source, rows, at)
    ):
        return edgelist.read(source, directed, layout, rows)

    fitting, errors = {}, {}
    for name in _candidates(sizes, body, named):
        try:
            fitting[name] = READERS[name](source, directed)
        except InputError as error:
            errors[name] = error
    if sizes[1] == 0 and fitting:  # with no edges they all agree
        fitting = dict([next(iter(fitting.items()))])
    widths = body.filled().widths
    could_be_edges = not named and (widths == len(sizes)).all()
    readings = [
        *fitting,
        *["edgelist"] * bool(could_be_edges and len(widths) < NO_COINCIDENCE),
    ]
    if fitting and len(readings) > 1:
        options = " or ".join(f'format="{name}"' for name in readings)
        raise source.error(
            f"the file can be read in more than one way. Give {options}.",
            rows.lines[at],
        )
    for name, graph in fitting.items():
        graph.remarks.append(
            f'read as format="{name}", with the sizes on line {rows.lines[at]}'
        )
        return graph
    if errors and (named or _looks_like_sizes(sizes, body)):
        name, likeliest = next(iter(errors.items()))
        raise InputError(
            f'{likeliest} (Read as format="{name}". If its first line is an edge, give format="edgelist".)'
        )
    return edgelist.read(source, directed, layout, rows)


def _may_count(src: Array, dst: Array) -> bool:
    """Whether the first pair could be `n m`: then no vertex after it is above n."""
    return bool(src[0] >= max(src[1:].max(initial=0), dst[1:].max(initial=0)))


def _under_names(source: Source, rows: Rows, at: int) -> bool:
    """Whether a header with a name for each column stands just above."""
    above = rows[:at].filled()
    return bool(len(above)) and above.row(len(above) - 1) == [WORD] * len(
        rows.row(at)
    )


def _candidates(sizes: list[int], body: Rows, named: bool) -> list[str]:
    """The formats worth trying, the likeliest first. An ordinary edge list has none."""
    n, m, values, lines = (
        sizes[0],
        sizes[1],
        len(body.values),
        int((body.widths > 0).sum()),
    )
    if len(sizes) > 2:
        return ["metis"] if named or (lines <= n and values >= 2 * m) else []
    in_pairs = values == 2 * lines and body.widths.max(initial=2) == 2
    if named or _looks_like_sizes(sizes, body):
        lists = (
            ["metis", "pagerank"]
            if values > 1.25 * m
            else ["pagerank", "metis"]
        )
        return ["connectivity", *lists] if in_pairs else lists
    counts = {
        "connectivity": in_pairs and lines == m,
        "pagerank": values == m,
        "metis": values == 2 * m,
    }
    return [
        name
        for name, fits in counts.items()
        if fits and (name == "connectivity" or lines <= n)
    ]


def _looks_like_sizes(sizes: list[int], body: Rows) -> bool:
    """Whether a first line that counts wrongly is still more likely `n m` than an edge."""
    if len(sizes) != 2 or len(body) < NO_COINCIDENCE or not len(body.values):
        return False
    most = int(body.values.max())
    return (
        most < sizes[0] <= 2 * most + 2
        and sizes[1] >= len(body) / 2
        and sizes[1] not in body.values
    )
