"""Commands for instructors: release, grade, marks and gradescope."""

from __future__ import annotations

import time
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from labkit.cli import options
from labkit.cli.options import FOLDER, PATH
from labkit.errors import InputError, require_choice
from labkit.files import refuse_existing

if TYPE_CHECKING:  # a command imports these late, so that others start fast
    from labkit.grading.gradebook import Gradebook
    from labkit.grading.inbox import File
    from labkit.grading.owners import Submission
    from labkit.grading.spreadsheets import Row
    from labkit.grading.whole_class import Outcome

# The tables are also written during a run, so that they exist if it is cut
# short. That is slower in a larger class: keep it to a twentieth of the time.
PUBLISH_SECONDS = 10
PUBLISH_RATIO = 20


def _master(given: Path) -> Path:
    """Find a master by its path, or by a lab's name or number."""
    from labkit.grading.student_copies import masters

    if given.is_file() or given.suffix:
        return given
    labs = {}
    for path in masters():
        number = path.stem[:2]
        labs[path.stem] = path
        labs[number] = path
    require_choice("lab", str(given), labs)
    return labs[str(given)]


@click.command()
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.argument("labs", nargs=-1, type=PATH, metavar="[LAB...]")
@click.option(
    "--master",
    "more",
    multiple=True,
    type=PATH,
    help="The same as giving it as LAB.",
)
def release(
    folder: Path, labs: tuple[Path, ...], more: tuple[Path, ...]
) -> None:
    """Write to DIR what a class gets, with no solutions.

    LAB is a number such as 01, or a master of your own; by default, all the
    labs. Run it again to add labs.
    """
    from labkit.grading import handout, lab_files, student_copies

    named = list(dict.fromkeys(map(_master, labs + more)))  # without repeats
    for name in handout.release(folder, named or student_copies.masters()):
        click.echo(
            f"kept {name}, which somebody has changed "
            "(delete it to get a fresh one)"
        )
    for line in lab_files.notices(named, is_for_class=True):
        click.echo(line)
    released = (folder / "notebooks").glob("*.ipynb")
    names = ", ".join(sorted(path.stem for path in released))
    click.echo(
        f"{folder} is ready to hand out, with {names}. "
        "Students run ./lab in it."
    )


@click.command()
@click.argument(
    "submissions", nargs=-1, required=True, type=PATH, metavar="SUBMISSION..."
)
@click.option(
    "--output",
    required=True,
    type=FOLDER,
    help="The folder in which grades build up.",
)
@click.option(
    "--master",
    type=PATH,
    help="A lab, or your own master. [default: whichever matches]",
)
@click.option(
    "--roster",
    type=PATH,
    help="A class list as CSV, to show who handed in nothing.",
)
@click.option(
    "--due",
    type=click.DateTime(["%Y-%m-%d %H:%M"]),
    help="Later work is remarked as late.",
)
@click.option(
    "--jobs",
    type=click.IntRange(min=1),
    default=1,
    help="How many to grade at a time.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(min=1),
    default=60,
    show_default=True,
    help="Seconds per exercise.",
)
@click.option(
    "--results",
    type=PATH,
    help="Also write the best submission's results.json here.",
)
@click.option(
    "--overwrite",
    is_flag=True,
    help="Grade these again, even if they have not changed.",
)
def grade(
    submissions: tuple[Path, ...],
    output: Path,
    master: Path | None,
    roster: Path | None,
    due: datetime | None,
    jobs: int,
    timeout: float,
    results: Path | None,
    overwrite: bool,
) -> None:
    """Grade notebooks, or folders or zips of them. A rerun grades only what is
    new or changed.

    This runs students' code, with your permissions. It is no sandbox: use a
    container.
    """
    from labkit.grading import (
        inbox,
        lab_files,
        owners,
        student_copies,
        whole_class,
    )
    from labkit.grading.gradebook import Gradebook
    from labkit.grading.headless import read_notebook
    from labkit.grading.roster import read_roster
    from labkit.runtime.host.machine import usable_cores

    paths = [_master(master)] if master else student_copies.masters()
    masters = {path.stem: student_copies.read_master(path) for path in paths}
    beside = {path.stem: lab_files.beside(path).for_grader for path in paths}
    versions = {
        path.stem: lab_files.digest(path, beside[path.stem]) for path in paths
    }
    for line in lab_files.notices(paths, is_for_class=False):
        click.echo(line)
    known = {}  # with these, a remark can say which wrong lab was handed in
    if master:
        for path in student_copies.masters():
            known[path.stem] = read_notebook(path)
    people = read_roster(roster) if roster else None
    files = inbox.files_in(submissions, filter(None, [output, roster]))
    _require_files(files)
    if results and not overwrite:
        refuse_existing(results)
    # More jobs than cores would slow each down, and could make a deadline
    # decide a score.
    jobs = min(jobs, usable_cores())

    with Gradebook.opened(output, overwrite) as book:
        asked = paths[0].stem if master else ""
        book.note(asked, people, due, asked=True)
        students = owners.by_student(
            files, [*masters, *known], book.assignments.roster(asked)
        )
        grading = whole_class.Grading(
            book, masters, versions, timeout, overwrite, beside
        )
        labs: Counter[str] = Counter()
        seen = set()
        best_score = -1.0
        publish_at = time.monotonic() + PUBLISH_SECONDS
        for outcome in grading.run(students, known, due, jobs):
            result = outcome.grade
            if result.lab not in labs:
                book.note(result.lab, people, due, asked=False)
            labs[result.lab] += 1
            seen.add(result.student.key)
            click.echo(f"[{len(seen)}/{len(students)}] {_describe(outcome)}")
            if results and result.score > best_score:
                best_score = result.score
                result.write(results)
            now = time.monotonic()
            if now > publish_at:
                book.publish()
                took = time.monotonic() - now
                publish_at = now + max(PUBLISH_SECONDS, PUBLISH_RATIO * took)

        # What most of a download holds was asked for. A single late file may
        # be the wrong lab.
        for lab, count in labs.items():
            is_most = count > labs.total() / 2
            if is_most and (count > 1 or people or due):
                book.note(lab, people, due, asked=True)
        _publish(book)
        if due:
            _name_the_untimed(students)


def _name_the_untimed(students: list[Submission]) -> None:
    untimed = 0
    for student in students:
        if any(attempt.stamp is None for attempt in student.attempts):
            untimed += 1
    if untimed:
        click.echo(
            f"--due was not applied to {untimed} of {len(students)} students: "
            "their files do not say when they were handed in."
        )


def _require_files(files: list[File]) -> None:
    if not files:
        raise InputError(
            "No file was found to grade. "
            "Give notebooks, or folders or zips of them."
        )
    first = files[0]
    if len(files) == 1 and first.is_given and first.fault:
        raise InputError(
            f"{first.source} {first.fault}. "
            "Download it again, or unpack it yourself."
        )


def _describe(outcome: Outcome) -> str:
    from labkit.grading.whole_class import Status

    result, status = outcome
    how = str(status)
    if result.replaced and status in (Status.GRADED, Status.REUSED):
        how += f"; it replaces {result.replaced[-1].source}"
    score = f"{result.score:g} of {result.points:g}"
    remarks = " ".join(result.remarks)
    return f"{result.name}: {score} ({how})  {remarks}".rstrip()


def _publish(book: Gradebook) -> None:
    """Write the tables and pages, and say what needs a person's attention."""
    from labkit.grading import feedback, review
    from labkit.grading.totals import STALE, is_above_maximum

    rows = book.publish()
    click.echo()
    for line in feedback.summary(book.grades()):
        click.echo(line)
    _name_the_absent(book.absent)

    if book.stale:
        names = "; ".join(book.stale)
        click.echo(f"{STALE} the work of {names}. The old marks still count.")
        click.echo("Look at it again, and then delete its note in marks.csv.")
    if book.typed:
        click.echo(
            "These were typed into grades.csv, "
            "and count until labkit's is typed back:"
        )
        for line in book.typed:
            click.echo(f"    {line}")
    above = [row["name"] for row in rows if is_above_maximum(row)]
    if above:
        click.echo(f"Above the maximum: the total of {'; '.join(above)}.")

    click.echo(f"The grades are in {book.table}.")
    if any(work.student.system == "moodle" for work in book.rows.work.values()):
        click.echo(
            "Moodle skips a grade that it has changed since the worksheet was "
            "downloaded. To upload a second time, grade again with a fresh "
            'worksheet as --roster, or tick "Allow updating records..." there.'
        )
    to_review = review.count(book.grades())
    if to_review:
        click.echo(
            f"Answers that earned nothing or could not be checked: "
            f"{to_review}. Look at them in {book.folder / review.PAGE}."
        )
    waiting = sum(len(row.get("to_mark", "").split()) for row in rows)
    if waiting:
        click.echo(
            f"Written answers still to mark: {waiting}. "
            f"Read them in {book.folder / 'questions'}, "
            f"fill in {book.folder / 'marks.csv'}, "
            f"and run `labkit marks {book.folder}`."
        )


def _name_the_absent(rows: list[Row]) -> None:
    absent: dict[str, list[str]] = {}  # by lab
    for row in rows:
        absent.setdefault(row["lab"], []).append(row["student"])
    for lab, students in absent.items():
        names = "; ".join(students)
        click.echo(f"Handed in nothing for {lab or 'any lab'}: {names}")


@click.command()
@click.argument("folder", type=FOLDER, metavar="DIR")
def marks(folder: Path) -> None:
    """Merge DIR/marks.csv into the totals, the feedback, and the tables for
    Canvas and Moodle.
    """
    from labkit.grading.gradebook import Gradebook

    if not any(folder.glob("*/results.json")):
        raise InputError(
            f"{folder} holds no grades. "
            "Name the --output folder of `labkit grade`."
        )
    with Gradebook.opened(folder) as book:
        _publish(book)


@click.command()
@click.argument("lab", type=PATH)
@click.option(
    "--output", type=PATH, default="autograder.zip", show_default=True
)
@options.overwrite
def gradescope(lab: Path, output: Path, overwrite: bool) -> None:
    """Build Gradescope's autograder zip for LAB: a number such as 01, or your
    own master.
    """
    from labkit.grading import lab_files
    from labkit.grading.gradescope import build_zip

    build_zip(_master(lab), output, overwrite)
    for line in lab_files.notices([_master(lab)], is_for_class=False):
        click.echo(line)
    click.echo(
        f"Wrote {output}. It holds the solutions: "
        "upload it, and do not hand it out."
    )


COMMANDS = (release, grade, marks, gradescope)
