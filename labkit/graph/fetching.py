"""Downloading the catalogue's published graphs. Only a whole, checked file reaches the cache."""

import os
import tempfile
from pathlib import Path

from labkit.errors import InputError, MissingFile, require_choice
from labkit.files import cache_folder
from labkit.graph import catalogue
from labkit.graph.loading import load


def fetch(name: str, progress: bool = True) -> Path:
    """Download a graph unless it is here already. `LABKIT_MIRROR` names another server for it."""
    import pooch

    require_choice("published graph", name, catalogue.entries("published"))
    try:
        return catalogue.locate(name)[0]
    except MissingFile:
        entry, cache = (
            catalogue.entries("published")[name],
            cache_folder("graphs"),
        )
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=cache) as staging:
        files = [Path(staging, url.rpartition("/")[2]) for url in entry["urls"]]
        for url, file in zip(entry["urls"], files, strict=True):
            mirror = os.environ.get("LABKIT_MIRROR")
            address = f"{mirror.rstrip('/')}/{file.name}" if mirror else url
            try:
                pooch.HTTPDownloader(
                    progressbar=progress, chunk_size=2**16, timeout=20
                )(address, str(file), None)
            except OSError as error:  # which the errors of `requests` are
                cause = getattr(
                    getattr(error, "response", None),
                    "status_code",
                    type(error).__name__,
                )
                raise InputError(
                    f"Cannot download {address} ({cause}). {catalogue.by_hand(name)}"
                ) from None
        # The publishers give no checksums. gzip has its own, and the sizes are known.
        try:
            graph = load(
                files[0],
                directed=entry["directed"],
                colors=files[1] if files[1:] else None,
            )
        except InputError as error:
            raise InputError(
                f"The download is not {name}, and was discarded. {error}"
            ) from None
        if (graph.n, graph.m) != (entry["n"], entry["m"]):
            raise InputError(
                f"The download has {graph.n:,} vertices and {graph.m:,} edges, and {name} has "
                f"{entry['n']:,} and {entry['m']:,}. It was discarded: try again."
            )
        for file in files:
            file.replace(cache / file.name)
    return cache / files[0].name
