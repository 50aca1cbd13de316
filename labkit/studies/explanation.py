"""`study.explain()`: the largest loss, where it arises, and what to try."""

import html
from collections.abc import Callable

import pandas as pd

from labkit.runtime.result import PROJECTED, describe_workers
from labkit.runtime.tracing.account import Account, PhaseAccount
from labkit.runtime.tracing.recorder import MAX_STEPS, OTHER
from labkit.studies import remarks
from labkit.studies.factors import factors_of
from labkit.studies.points import Baseline, Point
from labkit.studies.tables import groups, reliable

LITTLE_LOSS = 0.9  # a factor above this is not worth any effort
NOTABLY_MORE = 1.1  # a ratio of work or of speed that is worth a mention
# Where work grows as the rounds do, to within this share, each is a full sweep.
SAME_RATIO = 0.05


class Explanation(str):
    """Text that a notebook shows as paragraphs."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{html.escape(paragraph)}</p>"
            for paragraph in self.split("\n\n")
        )


def explain(table: pd.DataFrame) -> Explanation:
    """A paragraph per backend and variant, on its largest problem and p."""
    parallel = table[table.backend != "serial"]
    paragraphs = []
    for _, rows in groups(parallel, ["algorithm", "backend", "label"]):
        largest = rows[rows["size"] == rows["size"].max()]
        for _, on_one_graph in groups(largest, ["graph"]):
            paragraphs.append(_explain_series(on_one_graph))
    return Explanation(
        "\n\n".join(paragraphs) or "This study has no parallel points."
    )


def _explain_series(rows: pd.DataFrame) -> str:
    usable = reliable(rows)
    if usable.empty:
        return (
            f"{_title(rows.point.iloc[-1])}: the workers had no cores to "
            "themselves, so this time explains nothing. Close other programs, "
            "or project the run."
        )
    furthest = usable[usable.p == usable.p.max()]
    # Of a measured and a projected point, take the latter: all its factors are
    # known.
    row = max(furthest.itertuples(), key=lambda row: row.kind == PROJECTED)
    sentences = [
        f"{_title(row.point)}: the efficiency is {row.efficiency:.2f}."
    ]
    sentences += _largest_loss(row.point)
    sentences += remarks.above_ideal(rows)
    sentences += remarks.curves_differ(rows, "speedup")
    return " ".join(sentences)


def _title(point: Point) -> str:
    what = point.algorithm
    if point.label:
        what += f" ({point.label})"
    if point.graph:
        what += f" on {point.graph}"
    workers = describe_workers(point.backend, point.workers, point.threads)
    return f"{what}, {workers}, {point.kind}"


def _largest_loss(point: Point) -> list[str]:
    if point.baseline is None:
        return [
            "This study holds only times, so it cannot say why. One from "
            "lk.scaling can."
        ]
    factors = {
        name: value
        for name, value in factors_of(point)._asdict().items()
        if value > 0
    }
    if not factors or point.account is None:
        return [
            "Real threads are not traced one by one. Add project=True to see "
            "why."
        ]
    if "transfer" in factors:
        del factors["communication"]
    name = min(factors, key=factors.__getitem__)
    words = name.replace("_", " ")
    if factors[name] > LITTLE_LOSS:
        return [
            f"Little is lost: the lowest factor is {words}, at "
            f"{factors[name]:.2f}."
        ]
    sentences = [f"The largest loss is {words} ({factors[name]:.2f})."]
    return sentences + CAUSES[name](point, point.account, point.baseline)


def _in_phase(account: Account, loss: Callable[[PhaseAccount], float]) -> str:
    """End a sentence with the phase in which that loss is largest."""
    worst = max(account.phases, key=loss)
    if worst.name != OTHER:
        return f', most of all in the phase "{worst.name}".'
    if len(account.phases) > 1:
        return ", most of all outside the named phases."
    return "."


def _computation(
    point: Point, account: Account, baseline: Baseline
) -> list[str]:
    ratio = account.total("computing") / baseline.seconds
    extra = _extra_computing(account, baseline)
    where = _in_phase(account, lambda phase: extra[phase.name])
    sentences = [
        f"Together, the workers compute {ratio:.1f} times as long as the "
        f"baseline{where}"
    ]
    serial = baseline.account
    if serial is None or not (serial.total("work") and account.total("work")):
        return sentences + [
            "They do more work, or the same work more slowly. To see which, "
            "call lk.count(edges_read) in both versions. Look for steps that "
            "every worker repeats, and for what each must set up or pack."
        ]
    more = account.total("work") / serial.total("work")
    slower = ratio / more
    if more > NOTABLY_MORE:
        rounds = _rounds(account, serial, more)
        sentences.append(
            f"They do more work: {more:.1f} times the counted work{rounds}."
        )
    else:
        sentences.append(
            f"They do no more counted work ({more:.2f} times the baseline's)."
        )
    if slower > NOTABLY_MORE:
        sentences.append(
            "It is slower work: each counted step, such as reading an edge, "
            f"takes {slower:.1f} times as long."
        )
    if more > slower:
        return sentences + [
            "Try fewer rounds, or a method that repeats less of the work."
        ]
    return sentences + [
        "Try a larger problem, or less setting up and packing on each worker."
    ]


def _extra_computing(account: Account, baseline: Baseline) -> dict[str, float]:
    """Each phase's computing, less what the baseline spends on the same job."""
    extra = {phase.name: phase.computing for phase in account.phases}
    unmatched = baseline.seconds
    matched = set()
    serial_phases = baseline.account.phases if baseline.account else []
    for phase in serial_phases:
        if phase.name in extra and phase.name != OTHER:
            extra[phase.name] -= phase.computing
            unmatched -= phase.computing
            matched.add(phase.name)
    # The rest of the baseline's time stands for the phases that count work, or
    # else for all.
    others = [phase for phase in account.phases if phase.name not in matched]
    working = [phase for phase in others if phase.work] or others
    total = sum(phase.computing for phase in working)
    for phase in working:
        if total:
            extra[phase.name] -= unmatched * phase.computing / total
    return extra


def _rounds(account: Account, serial: Account, more_work: float) -> str:
    if not 0 < serial.steps < account.steps < MAX_STEPS:
        return ""
    are_sweeps = abs(account.steps / serial.steps / more_work - 1) < SAME_RATIO
    unit = "sweeps" if are_sweeps else "rounds"
    return f" ({account.steps} {unit} against {serial.steps})"


def _load_balance(
    point: Point, account: Account, baseline: Baseline
) -> list[str]:
    busiest = account.total("busiest")
    mean = account.total("computing") / point.p
    where = _in_phase(
        account, lambda phase: phase.busiest - phase.computing / point.p
    )
    sentences = [
        f"The busiest worker computes {busiest / mean:.1f} times as long as "
        f"the average one{where}"
    ]
    outside = account.total("outside_loops")
    if outside > (busiest - mean) / 2:
        return sentences + [
            f"It spends {outside / busiest:.0%} of that outside parallel "
            "loops, while the other threads wait. Try moving that code into a "
            "prange, or a larger problem."
        ]
    if point.backend == "threads":
        return sentences + ["Try shares of equal work, or a dynamic schedule."]
    return sentences + [
        "Try another partition, or share out what one rank does alone."
    ]


def _serialization(
    point: Point, account: Account, baseline: Baseline
) -> list[str]:
    return [
        "Even on a network that costs nothing, workers wait for each other's "
        "results" + _in_phase(account, lambda phase: phase.waiting),
        "Either they take turns, or another worker is the slowest in each "
        "round. Try fewer synchronizations, or work that need not wait for a "
        "neighbor's.",
    ]


def _transfer(point: Point, account: Account, baseline: Baseline) -> list[str]:
    share = account.total("transfer") / point.seconds
    where = _in_phase(account, lambda phase: phase.transfer)
    if point.backend == "threads":
        return [
            f"Forks and joins take {share:.0%} of the time{where}",
            "Try fewer and longer parallel loops, or a larger problem.",
        ]
    return [
        f"Messages take {share:.0%} of the time{where}",
        "Try fewer or smaller messages, a larger problem, or a faster network.",
    ]


def _communication(
    point: Point, account: Account, baseline: Baseline
) -> list[str]:
    share = account.total("transfer") / point.seconds
    return [
        f"Even the busiest rank spends {share:.0%} of the time in MPI calls"
        + _in_phase(account, lambda phase: phase.transfer),
        "A measured run cannot tell serialization from transfer. Add "
        "project=True to see which.",
    ]


CAUSES = {
    "computation": _computation,
    "load_balance": _load_balance,
    "serialization": _serialization,
    "transfer": _transfer,
    "communication": _communication,
}
