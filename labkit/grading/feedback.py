"""Writing grades: a table for the instructor, and for each student a page and Gradescope's JSON."""

import json
from html import escape
from pathlib import Path

from labkit.files import whole_file, write_csv
from labkit.grading.grader import Grade

FORMAT, VERSION = "labkit-grades", 1
STYLE = """body { font: 17px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em }
pre { background: #f4f4f4; padding: .8em; white-space: pre-wrap; overflow-wrap: anywhere }
h3 { border-left: .4em solid #D55E00; padding-left: .5em } h3.full { border-color: #009E73 }
h3.person { border-color: #999 }"""


def write_table(grades: list[Grade], path: Path) -> None:
    tests = list(dict.fromkeys(mark.name for grade in grades for mark in grade.marks))
    header = ["name", "lab", "score", "max_score", "points_to_mark", "to_mark", "remarks", *tests]
    rows = []
    for grade in grades:
        to_mark = {name: points for name, points, answer in grade.written if answer}
        scores = {mark.name: f"{mark.score:g}" for mark in grade.marks}
        totals = [f"{number:g}" for number in (grade.score, grade.points, sum(to_mark.values()))]
        rows.append([grade.name, grade.lab, *totals, " ".join(to_mark), " ".join(grade.remarks)])
        rows[-1] += [*(scores.get(test, "") for test in tests), str(VERSION)]
    write_csv(path, [*header, "format_version"], rows, overwrite=True)


def write_results(grade: Grade, path: Path) -> None:
    tests = [
        {"name": mark.name, "score": mark.score, "max_score": mark.points}
        | {"status": "passed" if mark.score == mark.points else "failed"}
        | {"output": mark.feedback, "output_format": "text", "visibility": "visible"}
        for mark in grade.marks
    ]
    written = [
        f"{'To be marked by a person' if answer else 'Left blank'}: {name} ({points:g} points)"
        for name, points, answer in grade.written
    ]
    results = {
        "score": grade.score,
        "output": "\n".join(grade.remarks + written),
        "output_format": "text",
        "tests": tests,
        "extra_data": {
            "format": FORMAT,
            "version": VERSION,
            "lab": grade.lab,
            "written": grade.written,
        },
    }
    with whole_file(path, overwrite=True) as draft:
        draft.write_text(json.dumps(results, indent=1) + "\n")


def write_page(grade: Grade, path: Path) -> None:
    title = escape(f"{grade.name}: {grade.lab}" if grade.lab else grade.name)
    page = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f"<style>{STYLE}</style><h1>{title}</h1>",
        f"<p><b>{grade.score:g} of {grade.points:g}</b> points on the automatic part.</p>",
        *(f"<p>{escape(remark)}</p>" for remark in grade.remarks),
    ]
    for mark in grade.marks:
        look = "full" if mark.score == mark.points else "short"
        page.append(
            f'<h3 class="{look}">{escape(mark.name)}: {mark.score:g} of {mark.points:g}</h3>'
        )
        page.append(f"<pre>{escape(mark.feedback.strip() or 'Passed.')}</pre>")
    page += ["<h2>For a person to mark</h2>"] * bool(grade.written)
    for name, points, answer in grade.written:
        page.append(f'<h3 class="person">{escape(name)}: {points:g} points</h3>')
        page.append(f"<pre>{escape(answer)}</pre>" if answer else "<p>Left blank.</p>")
    page += ["<h2>The code that was graded</h2>"] * bool(grade.answers)
    for name, source in grade.answers.items():
        page.append(
            f"<details><summary>{escape(name)}</summary><pre>{escape(source)}</pre></details>"
        )
    with whole_file(path, overwrite=True) as draft:
        draft.write_text("\n".join(page) + "\n</html>\n", encoding="utf-8", errors="replace")
