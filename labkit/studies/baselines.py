"""What each point is compared with, and so what else a study must run.

Both times in a ratio come from one clock: a projected point has a projected
baseline.
"""

from dataclasses import dataclass, replace

from labkit.algorithms import Runnable, resolve
from labkit.algorithms.algorithm import Algorithm
from labkit.errors import InputError
from labkit.runtime.scripts import is_script
from labkit.studies.planning import Configuration

SERIAL = "serial"
FASTEST = "fastest"  # of all versions, on one worker
ONE_WORKER = "one worker"  # of the same backend: relative speedup
FEWEST_WORKERS = "fewest workers"  # the same, if a program cannot run on one
WITHOUT_SERIAL = (FASTEST, ONE_WORKER, FEWEST_WORKERS)

SERIAL_ROW = Configuration("serial")


def with_baseline(
    given: Runnable, backends: list[str] | None, serial: Runnable | None
) -> Algorithm:
    """The algorithm to study, with the serial version that `serial=` names."""
    parallel = [backend for backend in backends or [] if backend != "serial"]
    algorithm = resolve(given, parallel[0] if len(parallel) == 1 else None)
    if serial in WITHOUT_SERIAL:
        return algorithm
    if serial is not None:
        base = resolve(serial, "serial")
        return replace(
            algorithm,
            serial=base.version("serial"),
            verify=algorithm.verify or base.verify,
            directed=algorithm.directed or base.directed,
        )
    if algorithm.serial is None:
        raise InputError(
            "Speedup is measured against a serial version, and "
            f'{algorithm.name} has none. Name one, as in serial="colorprop" '
            "or serial=my_serial_function. Or compare it with itself: "
            'serial="one worker".'
        )
    return algorithm


def kind_of_baseline(algorithm: Algorithm, serial: Runnable | None) -> str:
    if serial in WITHOUT_SERIAL:
        return str(serial)
    return ONE_WORKER if serial is None and is_script(algorithm) else SERIAL


@dataclass(frozen=True)
class Plan:
    """`parallel` are the table's rows, but for the serial one."""

    algorithm: Algorithm
    parallel: list[Configuration]
    baseline: str
    projects: bool

    def candidates(self, point: Configuration) -> list[Configuration]:
        """The point's baseline is the fastest of these."""
        if self.baseline == SERIAL:
            return [Configuration("serial", projected=point.projected)]
        if self.baseline == FASTEST:
            backends = self.algorithm.backends
            return [
                Configuration(backend, projected=point.projected)
                for backend in backends
            ]
        workers = self._fewest_workers(point.backend)
        return [
            Configuration(point.backend, workers, projected=point.projected)
        ]

    def serial_row(self) -> Configuration | None:
        """The run for the table's serial row. A study from p > 1 has none."""
        if self.baseline == FEWEST_WORKERS:
            return None
        if self.baseline != ONE_WORKER and self.algorithm.serial:
            return SERIAL_ROW
        measured = {
            each.backend for each in self.parallel if not each.projected
        }
        if is_script(self.algorithm) and not measured:
            return SERIAL_ROW  # a lone rank, which needs no cluster
        listed = {each.backend for each in self.parallel}
        backends = measured or listed or self.algorithm.backends
        for backend in ("mpi", "threads"):
            if backend in backends:
                return Configuration(backend)
        return SERIAL_ROW

    def extra(self) -> list[Configuration]:
        """Points that are drawn but not listed, so that curves begin at 1."""
        found = []
        for point in self.parallel:
            first = point._replace(workers=self._fewest_workers(point.backend))
            if self.projects:
                found.append(first._replace(projected=True))
                found.append(point._replace(projected=True))
            for candidate in self.candidates(point):
                if candidate.backend == point.backend:
                    found.append(candidate)
        return [
            each for each in dict.fromkeys(found) if each not in self.parallel
        ]

    def runs(self, points: list[Configuration]) -> list[Configuration]:
        """All that a round must run for these points.

        The real clock comes first, and on each clock the baselines.
        """
        serial_row = self.serial_row()
        found = [serial_row] if serial_row else []
        for point in points:
            found += self.candidates(point)
        return sorted(
            dict.fromkeys(found + points), key=lambda each: each.projected
        )

    def _fewest_workers(self, backend: str) -> int:
        if self.baseline != FEWEST_WORKERS:
            return 1
        return min(
            each.workers for each in self.parallel if each.backend == backend
        )
