"""Commands for instructors: grade and gradescope."""

from pathlib import Path

import click

from labkit.cli import options
from labkit.errors import require_choice
from labkit.files import refuse_existing

PATH = click.Path(path_type=Path)


def _master(given: Path) -> Path:
    """A notebook's path; or a lab's name, or just its number."""
    from labkit.grading.copies import masters

    if given.exists() or given.suffix:
        return given
    labs = {name: path for path in masters() for name in (path.stem, path.stem[:2])}
    require_choice("lab", str(given), labs)
    return labs[str(given)]


@click.command()
@click.argument("submissions", nargs=-1, required=True, type=PATH, metavar="SUBMISSION...")
@click.option("--output", required=True, type=click.Path(file_okay=False, path_type=Path))
@click.option("--master", type=PATH, help="Your own master. [default: whichever lab matches]")
@click.option(
    "--timeout",
    type=click.FloatRange(min=1),
    default=60,
    show_default=True,
    help="Seconds an exercise.",
)
@click.option("--results", type=PATH, help="Also write the best submission's results.json here.")
@options.overwrite
def grade(
    submissions: tuple[Path, ...], output: Path, master: Path | None,
    timeout: float, results: Path | None, overwrite: bool,
) -> None:  # fmt: skip
    """Grade notebooks, or folders of them.

    This runs students' code, with your permissions. It is no sandbox: use a container.
    """
    from labkit.grading import copies, feedback, grader
    from labkit.grading.submissions import find_submissions

    paths = [_master(master)] if master else copies.masters()
    masters = {path.stem: copies.read_master(path) for path in paths}
    found = find_submissions(submissions, set(masters))
    if not overwrite:
        pages = (
            output / name / file for name in found for file in ("results.json", "feedback.html")
        )
        for path in filter(None, [output / "grades.csv", results, *pages]):
            refuse_existing(path)
    grades = []
    for name, path in found.items():
        grades.append(result := grader.grade(name, path, masters, timeout))
        feedback.write_results(result, output / name / "results.json")
        feedback.write_page(result, output / name / "feedback.html")
        feedback.write_table(grades, output / "grades.csv")  # so that an interrupt loses nothing
        if results:
            feedback.write_results(max(grades, key=lambda each: each.score), results)
        click.echo(
            f"{name}: {result.score:g} of {result.points:g}  {' '.join(result.remarks)}".rstrip()
        )


@click.command()
@click.argument("lab", type=PATH)
@click.option("--output", type=PATH, default="autograder.zip", show_default=True)
@options.overwrite
def gradescope(lab: Path, output: Path, overwrite: bool) -> None:
    """Build Gradescope's autograder zip for LAB: a number such as 01, or your own master."""
    from labkit.grading.copies import read_master
    from labkit.grading.gradescope import build_zip

    read_master(master := _master(lab))
    build_zip(master, output, overwrite)
    click.echo(f"Wrote {output}. It holds the solutions: upload it, and do not hand it out.")


COMMANDS = (grade, gradescope)
