"""Downloading the catalogue's published graphs.

A file reaches the cache only once it is complete and checked.
"""

import contextlib
import os
import tempfile
from pathlib import Path

from labkit.errors import InputError, MissingFile, require_choice
from labkit.files import cache_folder
from labkit.graph import catalogue
from labkit.graph.loading import load


def fetch(name: str, progress: bool = True) -> Path:
    """Download a graph, unless it is here already.

    `LABKIT_MIRROR` names another server for it.
    """
    published = catalogue.entries("published")
    require_choice("published graph", name, published)
    with contextlib.suppress(MissingFile):
        return catalogue.locate(name)[0]

    cache = cache_folder("graphs")
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=cache) as staging:
        files = []
        for url in published[name]["urls"]:
            file = Path(staging, catalogue.file_name(url))
            _download(name, url, file, progress)
            files.append(file)
        _check(name, *files)
        for file in files:
            file.replace(cache / file.name)
    return cache / files[0].name


def _download(name: str, url: str, file: Path, progress: bool) -> None:
    import pooch

    mirror = os.environ.get("LABKIT_MIRROR")
    if mirror:
        url = f"{mirror.rstrip('/')}/{file.name}"
    download = pooch.HTTPDownloader(
        progressbar=progress, chunk_size=2**16, timeout=20
    )
    try:
        download(url, str(file), None)
    except OSError as error:  # the errors of `requests` are OSErrors too
        response = getattr(error, "response", None)
        cause = getattr(response, "status_code", type(error).__name__)
        raise InputError(
            f"Cannot download {url} ({cause}). {catalogue.by_hand(name)}"
        ) from None


def _check(name: str, edges: Path, labels: Path | None = None) -> None:
    """Refuse a download that is not the graph.

    The publishers give no checksums. But gzip has its own, and the graph's
    sizes are known.
    """
    entry = catalogue.entries("published")[name]
    try:
        graph = load(edges, directed=entry["directed"], colors=labels)
    except InputError as error:
        raise InputError(
            f"The download is not {name}, and was discarded. {error}"
        ) from None
    if graph.n != entry["n"] or graph.m != entry["m"]:
        raise InputError(
            f"The download has {graph.n:,} vertices and {graph.m:,} edges, and "
            f"{name} has {entry['n']:,} and {entry['m']:,}. It was discarded: "
            "try again."
        )
