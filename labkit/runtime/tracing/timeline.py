"""A picture of a run that takes the same memory however long the run is.

The run is cut into a fixed number of equal slices of time. For each worker, phase and slice we keep
the seconds spent computing, communicating and waiting. When the run outgrows the slices, they are
merged in pairs. Totals stay exact; only the moment at which something happened gets coarser.
"""

import numpy as np

from labkit.compiling import Array, kernel

ACTIVITIES = ("computing", "communicating", "waiting")
COMPUTING, COMMUNICATING, WAITING = range(3)
SLICES = 512


class Timeline:
    def __init__(self, workers: int = 1, phases: int = 1) -> None:
        self.seconds = np.zeros((workers, phases, SLICES, len(ACTIVITIES)))
        self.width = 2.0**-24  # of a slice, in seconds

    def add(
        self,
        begin: Array,
        end: Array,
        activity: Array | int,
        phase: Array,
        worker: Array | int = 0,
    ) -> None:
        """Book spans of time. Each argument has an entry for each span, or one for all."""
        if not len(begin):
            return
        if (more := int(phase.max()) + 1 - self.seconds.shape[1]) > 0:
            self.seconds = np.pad(
                self.seconds, [(0, 0), (0, more), (0, 0), (0, 0)]
            )
        self.widen(end.max() / SLICES)
        where = np.empty((len(begin), 3), np.int64)
        where[:, 0], where[:, 1], where[:, 2] = worker, phase, activity
        _spread(self.seconds, self.width, np.column_stack([begin, end]), where)

    def widen(self, width: float) -> None:
        """Merge slices until each is at least this wide."""
        group = 1
        while self.width < width:
            self.width, group = 2 * self.width, min(2 * group, SLICES)
        if group > 1:
            merged = np.add.reduceat(
                self.seconds, np.arange(0, SLICES, group), axis=2
            )
            self.seconds = np.zeros_like(self.seconds)
            self.seconds[:, :, : SLICES // group] = merged


@kernel
def _spread(seconds: Array, width: float, spans: Array, where: Array) -> None:
    for i in range(len(spans)):
        begin, end = max(spans[i, 0], 0.0), spans[i, 1]
        worker, phase, activity = where[i]
        for k in range(int(begin / width), min(int(end / width) + 1, SLICES)):
            overlap = min(end, (k + 1) * width) - max(begin, k * width)
            seconds[worker, phase, k, activity] += max(overlap, 0.0)
