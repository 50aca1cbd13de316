"""One configuration of a study with its timings, and the file that a study is saved in."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from labkit.errors import InputError, MissingFile, require_choice, require_count
from labkit.files import PathLike
from labkit.runtime.projection import describe_model, totals, warn_if_order_may_change
from labkit.runtime.result import KINDS, PROJECTED
from labkit.runtime.tracing.timeline import ACTIVITIES
from labkit.runtime.virtual.log import Log
from labkit.runtime.virtual.network import Network

FORMAT, VERSION = "labkit-study", 2


@dataclass
class Point:
    """The field names are those of the saved file: add to them, never change them."""

    algorithm: str
    graph: str
    size: float
    backend: str
    workers: int
    threads: int = 1
    kind: str = "measured"
    label: str = ""  # tells variants of one backend apart
    network: str = ""  # what a projected point was modelled for
    verified: bool = False
    samples: list[float] = field(default_factory=list)  # seconds of each repeat
    breakdown: dict[str, float] = field(default_factory=dict)  # from the median repeat's trace
    study: int = 0  # which of the studies joined with `+`: each keeps its own serial times
    logs: list[Log] = field(default_factory=list, compare=False, repr=False)  # never saved

    def __post_init__(self) -> None:
        require_choice("kind of point", self.kind, KINDS)
        self.workers = require_count("workers", self.workers)
        self.threads = require_count("threads", self.threads)
        if not all(0 < seconds < float("inf") for seconds in self.samples):
            raise InputError(f"Times must be positive seconds, and {self.samples} are not.")

    def repriced(self, network: Network) -> Point:
        if self.kind != PROJECTED or self.backend == "threads":
            return self
        if not self.logs:
            raise InputError("A saved study keeps no traces to price again. Run lk.scaling anew.")
        warn_if_order_may_change(self.logs[0])
        modelled = [totals(log, network) for log in self.logs]
        _, means = sorted(modelled, key=lambda pair: pair[0])[len(modelled) // 2]
        breakdown = self.breakdown | dict(zip(ACTIVITIES, means.tolist(), strict=True))
        samples = [seconds for seconds, _ in modelled]
        return replace(
            self,
            samples=samples,
            breakdown=breakdown,
            network=describe_model(network, self.threads),
        )


def encode(points: list[Point], **about: Any) -> str:
    rows = [{name: v for name, v in vars(point).items() if name != "logs"} for point in points]
    content = {"format": FORMAT, "version": VERSION, **about, "points": rows}
    return json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def decode(path: PathLike) -> dict[str, Any]:
    """The fields of a saved study."""
    if not Path(path).is_file():
        raise MissingFile(f"There is no file {path}. Give the .json that study.save wrote.")
    try:
        content = json.loads(Path(path).read_bytes())
        if content.pop("format") != FORMAT:
            raise ValueError("it is another kind of JSON")
        version = content.pop("version")
        if version <= VERSION:
            content["points"] = [Point(**point) for point in content["points"]]
            return {
                name: content[name] for name in ("points", "machine", "about", "complete", "id")
            }
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(
            f"{path} is not a whole labkit study ({type(error).__name__}: {error}). Give the .json "
            "that study.save wrote; for a table of your own, use lk.Study.from_timings."
        ) from None
    raise InputError(f"{path} has format version {version}. Upgrade labkit to open it.")
