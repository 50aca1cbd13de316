"""Commands for instructors: release, grade, marks and gradescope."""

import hashlib
import time
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from labkit.cli import options
from labkit.cli.options import FOLDER, PATH
from labkit.errors import InputError, require_choice
from labkit.files import refuse_existing


def _master(given: Path) -> Path:
    """A notebook's path; or a lab's name, or just its number."""
    from labkit.grading.student_copies import masters

    if given.is_file() or given.suffix:
        return given
    labs = {
        name: path for path in masters() for name in (path.stem, path.stem[:2])
    }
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

    LAB is a number such as 01, or a master of your own; by default, all the labs. Run it again to
    add labs.
    """
    from labkit.grading import handout, student_copies

    masters = (
        list(dict.fromkeys(map(_master, labs + more)))
        or student_copies.masters()
    )
    for name in handout.release(folder, masters):
        click.echo(
            f"kept {name}, which somebody has changed (delete it to get a fresh one)"
        )
    names = ", ".join(
        sorted(path.stem for path in (folder / "notebooks").glob("*.ipynb"))
    )
    click.echo(
        f"{folder} is ready to hand out, with {names}. Students run ./lab in it."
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
    submissions: tuple[Path, ...], output: Path, master: Path | None, roster: Path | None,
    due: datetime | None, jobs: int, timeout: float, results: Path | None, overwrite: bool,
) -> None:  # fmt: skip
    """Grade notebooks, or folders or zips of them. A rerun grades only what is new or changed.

    This runs students' code, with your permissions. It is no sandbox: use a container.
    """
    from labkit.grading import (
        course_systems,
        inbox,
        student_copies,
        whole_class,
    )
    from labkit.grading.gradebook import Gradebook
    from labkit.grading.headless import read_notebook
    from labkit.grading.roster import read_roster
    from labkit.runtime.host.machine import usable_cores

    paths = [_master(master)] if master else student_copies.masters()
    masters = {path.stem: student_copies.read_master(path) for path in paths}
    versions = {
        path.stem: hashlib.sha256(path.read_bytes()).hexdigest()
        for path in paths
    }
    known = (
        {path.stem: read_notebook(path) for path in student_copies.masters()}
        if master
        else {}
    )
    people = read_roster(roster) if roster else None
    files = inbox.files_in(submissions, filter(None, [output, roster]))
    if (
        len(files) == 1
        and files[0].fault
        and len(files[0].parts) == files[0].given
    ):
        raise InputError(
            f"{files[0].source} {files[0].fault}. Download it again, or unpack it yourself."
        )
    if not files:
        raise InputError(
            "No file was found to grade. Give notebooks, or folders or zips of them."
        )
    if results and not overwrite:
        refuse_existing(results)
    with Gradebook.opened(output, overwrite) as book:
        asked = next(iter(masters)) if master else ""
        book.note(asked, people, due, asked=True)
        students = course_systems.by_student(
            files, [*masters, *known], book.assignments.roster(asked)
        )
        labs: Counter[str] = Counter()
        grading = whole_class.Grading(
            book, masters, versions, timeout, overwrite
        )
        best, seen, next_table = -1.0, set(), time.monotonic() + 10
        # More jobs than cores would slow each down, and could make a deadline decide a score.
        for result, how in grading.run(
            students, known, due, min(jobs, usable_cores())
        ):
            seen.add(result.student.key)
            if result.lab not in labs:
                book.note(result.lab, people, due, asked=False)
            labs[result.lab] += 1
            if result.replaced and how in (
                whole_class.GRADED,
                whole_class.REUSED,
            ):
                how += f"; it replaces {result.replaced[-1][0]}"
            line = f"[{len(seen)}/{len(students)}] {result.name}: {result.score:g} of {result.points:g}"
            click.echo(f"{line} ({how})  {' '.join(result.remarks)}".rstrip())
            if results and result.score > best:
                best = result.score
                result.write(results)
            if (
                began := time.monotonic()
            ) > next_table:  # so that one exists if the run is cut short
                book.publish()  # slower in a larger class: keep it to a twentieth of the time
                next_table = began + max(10, 20 * (time.monotonic() - began))
        # What most of a download holds was asked for. A single late file may be the wrong lab.
        for lab, count in labs.items():
            if count > labs.total() / 2 and (count > 1 or people or due):
                book.note(lab, people, due, asked=True)
        _publish(book)


def _publish(book: Any) -> None:
    from labkit.grading import assignments, feedback, totals

    rows = book.publish()
    click.echo("\n".join(["", *feedback.summary(book.grades())]))
    absent = [row for row in rows if row.get("remarks") == assignments.NOTHING]
    for lab in dict.fromkeys(row["lab"] for row in absent):
        names = "; ".join(row["student"] for row in absent if row["lab"] == lab)
        click.echo(f"Handed in nothing for {lab or 'any lab'}: {names}")
    if stale := [
        row["name"] for row in rows if totals.STALE in row.get("remarks", "")
    ]:
        click.echo(
            f"{totals.STALE} the work of {'; '.join(stale)}. The old marks still count."
        )
        click.echo("Look at it again, and then delete its note in marks.csv.")
    if book.typed:
        click.echo(
            "These were typed into grades.csv, and count until labkit's is typed back:"
        )
        click.echo("\n".join(f"    {line}" for line in book.typed))
    if above := [row["name"] for row in rows if totals.is_above_maximum(row)]:
        click.echo(f"Above the maximum: the total of {'; '.join(above)}.")
    click.echo(f"The grades are in {book.table}.")
    if waiting := sum(len(row.get("to_mark", "").split()) for row in rows):
        click.echo(
            f"Written answers still to mark: {waiting}. Read them in {book.folder / 'questions'}, fill "
            f"in {book.folder / 'marks.csv'}, and run `labkit marks {book.folder}`."
        )


@click.command()
@click.argument("folder", type=FOLDER, metavar="DIR")
def marks(folder: Path) -> None:
    """Merge DIR/marks.csv into the totals, the feedback, and the tables for Canvas and Moodle."""
    from labkit.grading.gradebook import Gradebook

    if not any(folder.glob("*/results.json")):
        raise InputError(
            f"{folder} holds no grades. Name the --output folder of `labkit grade`."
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
    """Build Gradescope's autograder zip for LAB: a number such as 01, or your own master."""
    from labkit.grading.gradescope import build_zip

    build_zip(_master(lab), output, overwrite)
    click.echo(
        f"Wrote {output}. It holds the solutions: upload it, and do not hand it out."
    )


COMMANDS = (release, grade, marks, gradescope)
