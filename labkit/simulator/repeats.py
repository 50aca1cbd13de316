"""The repeats of one projected point of a study, and their one estimate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from labkit.runtime.tracing.trace import Trace
from labkit.simulator.denoising import denoise
from labkit.simulator.log import Log
from labkit.simulator.network import Network, link_of, resolve_network
from labkit.simulator.projection import (
    Projection,
    describe_model,
    warn_if_order_may_change,
)
from labkit.simulator.replay import Replay
from labkit.studies.estimates import Estimate, breakdown_of


@dataclass
class ProjectedRepeats:
    """The simulator's counterpart of `studies.estimates.MeasuredRepeats`."""

    network: Network | None = None
    threads: int = 1
    logs: list[Log] = field(default_factory=list)
    traces: list[Trace] = field(default_factory=list)

    def add(self, run: Projection) -> None:
        self.network = run.network
        self.threads = run.threads
        self.logs.append(run.log)
        # A study keeps many runs, so it drops what grows with the ranks.
        small = replace(
            run.trace,
            calls=[],
            slices=np.empty(0),
            bytes_sent=run.trace.bytes_sent.sum(keepdims=True),
        )
        self.traces.append(small)

    def estimate(self) -> Estimate:
        link = link_of(self.network)
        on_ranks = self.network is not None
        samples = [Replay(log, link, on_ranks).seconds for log in self.logs]
        fastest = int(np.argmin(samples))
        trace = self.traces[fastest]
        # A program that counted other work did other work, as a randomized
        # search does.
        alike = [
            log
            for log, its_trace in zip(self.logs, self.traces, strict=True)
            if its_trace is not trace
            and its_trace.work.sum() == trace.work.sum()
        ]
        quiet = Replay(denoise(self.logs[fastest], alike), link, on_ranks)
        return Estimate(
            quiet.seconds,
            samples,
            breakdown_of(trace) | quiet.activities(),
            quiet.account(trace),
            network=describe_model(self.network, self.threads),
        )

    def repriced(self, network: Network | str) -> ProjectedRepeats:
        if self.network is None:
            return self
        warn_if_order_may_change(self.logs[0])
        return replace(self, network=resolve_network(network))
