"""From the files that a course system delivers to the marks that go back. All students are made up."""

import copy
import csv
import io
import json
import signal
import subprocess
import sys
import zipfile

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from support import ROOT, labkit

import labkit as lk
from labkit.grading import course_systems, inbox, marking, student_copies
from labkit.grading.collecting import choose
from labkit.grading.grades import Grade, Mark, Student
from labkit.grading.roster import Roster, read_roster
from labkit.grading.submissions import role
from labkit.grading.written_answers import DOUBT, written_answers

LAB = "00-first-steps"
FIRST = student_copies.read_master(student_copies.masters()[0])


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def table(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


GRADESCOPE = """---
submission_11:
  :submitters:
  - {":name": Student 1, ":sid": '001', ":email": s1@example.edu}
  - {":name": Student 2, ":sid": , ":email": s2@example.edu}
  :created_at: 2026-03-01 10:00:00.000000000 Z
"""
LAYOUTS = {
    "canvas": {
        "student1_101_5001_lab.ipynb": "student1",
        "student1_101_5009_lab-1.ipynb": "student1",
        "student2_LATE_102_5002_my_lab.py": "student2",
        "student3_103_text.html": "student3",
        "team_a_LATE_104_5003_lab_2026_100_x.ipynb": "team_a",
        "anon_aB3xZ_5004_lab.ipynb": "anon_aB3xZ",
        "LATE_anon_Qq1zz_5005_lab.ipynb": "anon_Qq1zz",
    },
    "names with a year": {
        "s1_2026_101_lab.ipynb": "s1_2026_101_lab",
        "s2_2026_101_lab.ipynb": "s2_2026_101_lab",
    },
    "moodle": {
        "Student Á_701_assignsubmission_file/my-labs/lab.ipynb": "Student Á",
        "Student B_702_assignsubmission_file_/x (1).ipynb": "Student B",
        "Default group_assignsubmission_file/x.ipynb": "Default group",
        "Student C_703_assignsubmission_file_x.ipynb": "Student C",
    },
    "blackboard": {
        "Lab_0_s_one_attempt_2026-03-01-10-00-00_lab.ipynb": "s_one",
        "Lab_0_s_one_attempt_2026-03-02-10-00-00_lab.ipynb": "s_one",
        "Lab_0_two_attempt_2026-03-01-11-00-00_lab.ipynb": "two",
    },
    "nbgrader": {"submitted/s1/week1/p.ipynb": "s1", "submitted/s2/week1/p.ipynb": "s2"},
    "exchange": {"s1+week1+2026-03-01 10:00:00.1 UTC+abc/p.ipynb": "s1"},
    "two levels": {f"s1/week1/{LAB}.ipynb": "s1", f"s2/week1/{LAB}.ipynb": "s2"},
    "folders": {
        f"s1/{LAB} (1).ipynb": "s1",
        "s1/plot.png": "s1",
        "s2/mine.ipynb": "s2",
        f"s3/my-labs/{LAB}.ipynb": "s3",
        "s4/notes.txt": "s4",
    },
    "sections": {"a/s1.ipynb": "s1", "a/s2.ipynb": "s2", "b/s3.ipynb": "s3", "b/s4.ipynb": "s4"},
    "files": {"s1.ipynb": "s1", "s1 (1).ipynb": "s1", "s2.py": "s2", "s.3.ipynb": "s.3"},
}


@pytest.mark.parametrize("as_zip", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_file_goes_to_its_student(tmp_path, layout, as_zip):
    files = dict.fromkeys([*LAYOUTS[layout], ".DS_Store", "__MACOSX/._x.ipynb"], "")
    put(tmp_path / "in", {"all.zip": zipped(files)} if as_zip else files)
    given = tmp_path / "in" / "all.zip" if as_zip else tmp_path / "in"
    found = course_systems.by_student(inbox.files_in([given]), [LAB])
    owners = {a.file.source: each.student.name for each in found for a in each.attempts}
    assert owners == {str(given / name): who for name, who in LAYOUTS[layout].items()}


ON_THE_ROSTER = {
    "s1/parallel.ipynb": "s1",
    "s1/scratch.ipynb": "s1",
    "late/s2.ipynb": "s2",
    "s3.ipynb": "s3",
    "group b/s4/first try/mine.ipynb": "s4",
    "more/Student Five.zip": "Student Five",
    "guest/mine.ipynb": "guest",
}


def test_the_roster_tells_a_students_folder_from_any_other(tmp_path):
    files = dict.fromkeys(ON_THE_ROSTER, "") | {"more/Student Five.zip": zipped({"a.ipynb": ""})}
    roster = Roster([{"name": name} for name in ("s1", "s2", "s3", "s4", "Five, Student")])
    found = course_systems.by_student(inbox.files_in([put(tmp_path, files)]), [LAB], roster)
    owners = {a.file.source: each.student.name for each in found for a in each.attempts}
    assert {k.removesuffix("/a.ipynb"): who for k, who in owners.items()} == {
        str(tmp_path / name): who for name, who in ON_THE_ROSTER.items()
    }


def test_gradescopes_export_names_every_member_of_a_group(tmp_path):
    put(tmp_path, {"x/submission_metadata.yml": GRADESCOPE, "x/submission_11/a.ipynb": ""})
    found = course_systems.by_student(inbox.files_in([tmp_path]), [LAB])
    assert [each.student[:3] for each in found] == [
        ("Student 1", "gradescope", "001"),
        ("Student 2", "gradescope", "s2@example.edu"),
    ]
    assert found[0].attempts[0].time.isoformat() == "2026-03-01T10:00:00+00:00"
    alone = course_systems.by_student(inbox.files_in([tmp_path / "x" / "submission_11"]), [LAB])
    assert [each.student for each in alone] == [each.student for each in found]
    no_folder = course_systems.by_student(inbox.files_in(tmp_path.glob("x/*.yml")), [LAB])
    assert [(each.student.name, each.attempts) for each in no_folder] == [
        ("Student 1", []),
        ("Student 2", []),
    ]


@pytest.mark.parametrize("days, graded", [(0, "lab0_draft.ipynb"), (4, "lab0.ipynb")])
def test_the_newer_file_counts_if_their_times_clearly_differ(tmp_path, days, graded):
    with zipfile.ZipFile(tmp_path / "s1.zip", "w") as archive:
        for name, day in (("lab0_draft.ipynb", 1), ("lab0.ipynb", 1 + days)):
            member = zipfile.ZipInfo(f"s1_7_assignsubmission_file/{name}", (2026, 3, day, 9, 0, 0))
            archive.writestr(member, nbformat.writes(FIRST))
    [submission] = course_systems.by_student(inbox.files_in([tmp_path]), [LAB])
    [choice] = choose(submission, {LAB: FIRST}, {}, lambda lab: None)
    assert choice.source.endswith(graded)


def test_archives_are_read_within_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(inbox, "LARGEST_FILE", 2**20)
    nested = zipped({"a.ipynb": ""})
    for _ in range(4):
        nested = zipped({"more.zip": nested})
    big = zipped({"big.ipynb": bytes(2**22)})
    put(
        tmp_path, {"big.zip": big, "deep.zip": nested, "torn.zip": big[:99], "void.zip": zipped({})}
    )
    big, *others = inbox.files_in([tmp_path])
    with pytest.raises(lk.InputError, match="larger than 1 MB"):
        big.read()
    assert [file.fault.split(",")[0] for file in others] == [
        *("lies in too many zips", "is a damaged zip", "is an empty zip")
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", ["{0},{1},{2}\n", "{0};{1};{2}\r\n", '"{0}"\t{1}\t{2}\r'])
def test_a_roster_as_spreadsheets_save_it(tmp_path, encoding, form):
    rows = [
        ("First name", "Surname", "Email address"),
        ("Zoé", "Student", "z@example.edu"),
        [""] * 3,
    ]
    text = "Class list\n" + "".join(form.format(*row) for row in rows)
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    roster = Roster(read_roster(tmp_path / "r.csv"))
    assert [person["name"] for person in roster.people] == ["Zoé Student"]
    known = [
        Student("studentzoe", "canvas", "7"),
        Student("z"),
        Student("Zoé Student", "moodle", "3"),
    ]
    assert [roster.find(each) for each in [*known, Student("zoe")]] == [0, 0, 0, None]


def answered(change):
    notebook = student_copies.for_students(FIRST)
    at = [role(cell).get("grade_id") for cell in notebook.cells].index("one-rank-collective")
    change(notebook.cells, at)
    return notebook


TEXT = "It hangs, since every rank must call it."
WAYS = {
    "in place": lambda cells, at: cells[at].update(source=TEXT),
    "after the stub": lambda cells, at: cells[at].update(source=f"YOUR ANSWER HERE\n{TEXT}"),
    "below": lambda cells, at: cells.insert(at + 1, new_markdown_cell(TEXT)),
    "above": lambda cells, at: cells.insert(at, new_markdown_cell(TEXT)),
    "as a comment": lambda cells, at: cells.__setitem__(at, new_code_cell(f"# {TEXT}")),
    "in the question": lambda cells, at: cells[at - 1].update(
        source=f"{cells[at - 1].source}\n{TEXT}"
    ),
    "at the end": lambda cells, at: cells.append(new_markdown_cell(TEXT)),
    "nowhere": lambda cells, at: None,
}


@pytest.mark.parametrize("stripped", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_a_written_answer_is_found(way, stripped):
    notebook = answered(WAYS[way])
    for number, cell in enumerate(notebook.cells if stripped else []):
        cell.metadata, cell.id = nbformat.from_dict({}), f"new{number}"
    [(_, points, text)] = written_answers(FIRST, notebook)
    assert (DOUBT in text) == (way in ("in the question", "at the end")) and points == 3
    assert text.replace(DOUBT, "").strip("#\n ") == ("" if way == "nowhere" else TEXT)


@pytest.mark.parametrize("way", ["in the question", "at the end"])
@pytest.mark.parametrize("in_place, in_doubt", [("Answer:", True), (TEXT * 3, False)])
def test_other_text_is_shown_beside_an_answer_that_may_only_point_to_it(way, in_place, in_doubt):
    notebook = answered(lambda cells, at: (cells[at].update(source=in_place), WAYS[way](cells, at)))
    [(_, _, text)] = written_answers(FIRST, notebook)
    assert text == (f"{in_place}\n\n{DOUBT}\n{TEXT}" if in_doubt else in_place)


def marked(kind, source, name, **flags):
    return kind(source, metadata={"nbgrader": {"grade_id": name, **flags}})


MASTER = new_notebook(
    cells=[
        marked(new_code_cell, "def double(x):\n    return 2 * x", "double", solution=True),
        marked(new_code_cell, "assert double(2) == 4", "test", grade=True, points=4),
        new_markdown_cell("Why does it work?"),
        marked(new_markdown_cell, "By definition.", "why", solution=True, grade=True, points=3),
    ]
)


def handed_in(factor=2, why="=Because <b>"):
    notebook = copy.deepcopy(MASTER)
    notebook.cells[0].source = f"def double(x):\n    return {factor} * x"
    notebook.cells[3].source = why
    return nbformat.writes(notebook)


@pytest.fixture
def grade(tmp_path):
    put(tmp_path, {"own.ipynb": nbformat.writes(MASTER)})

    def run(*arguments):
        done = labkit("grade", *arguments, "--master", "own.ipynb", "--output", "out", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout, {row["name"]: row for row in table(tmp_path / "out" / "grades.csv")}

    return run


def edit(path, change):
    rows = table(path)
    change(rows)
    with path.open("w", encoding="utf-8-sig", newline="") as stream:
        writer = csv.DictWriter(stream, [*dict.fromkeys(k for r in rows for k in r)], delimiter=";")
        writer.writeheader()
        writer.writerows(rows)


def test_from_a_bulk_zip_to_the_marks_that_go_back(tmp_path, grade):
    files = {
        "student1_101_5001_a.ipynb": handed_in(3),
        "student1_101_5002_a-1.ipynb": handed_in(),
        "student2_LATE_102_5003_a.zip": zipped({"../../a.ipynb": handed_in(3)}),
        "student3_103_5004_a.py": "print(1)",
        "student4_104_5005_a.ipynb": nbformat.writes(FIRST),
        "Student 5_705_assignsubmission_file/a.ipynb": handed_in(why="YOUR ANSWER HERE"),
    }
    roster = "Student,ID,SIS User ID,SIS Login ID,Section\n    Points Possible,,,,\n"
    roster += "".join(f'"{i}, Student",10{i},S{i},s{i},A\n' for i in range(1, 7))
    put(tmp_path, {"all.zip": zipped(files), "roster.csv": roster})
    said, rows = grade("all.zip", "--roster", "roster.csv", "--jobs", 2)
    expected = {
        "student1": ("4", "Several attempts"),
        "student2": ("0", "Late"),
        "student3": ("0", "not a notebook"),
        "student4": ("0", f"wrong lab: it is {LAB}"),
        "Student 5": ("4", ""),
        "6, Student": ("0", "Handed in nothing"),
    }
    assert {name: row["score"] for name, row in rows.items()} == {
        k: v[0] for k, v in expected.items()
    }
    assert all(remark in rows[name]["remarks"] for name, (_, remark) in expected.items())
    assert rows["student1"]["source"].endswith("all.zip/student1_101_5002_a-1.ipynb")
    assert "full marks for 2 of 5" in said and "1 x AssertionError" in said
    assert {p.name for p in tmp_path.iterdir()} == {"all.zip", "roster.csv", "own.ipynb", "out"}
    out = tmp_path / "out"
    assert (out / "questions" / "own-why.html").read_text().count("=Because &lt;b&gt;") == 2
    assert [row["answer"] for row in table(out / "marks.csv")] == ["'=Because <b>"] * 2

    def mark(rows):
        rows[0] |= {"mark": "2,5", "comment": "Good <i>", "marker": "T1"}
        rows.append({"name": "Student 5", "question": "penalty", "mark": "-1"})

    edit(out / "marks.csv", mark)
    edit(out / "grades.csv", lambda rows: rows[2].update(score="1", seen="yes"))  # student2
    assert labkit("marks", out).returncode == 0
    assert "6.5 of 7" in (page := (out / "student1" / "feedback.html").read_text())
    assert "Good &lt;i&gt;" in page
    canvas = {row["ID"]: (row["SIS Login ID"], row["own"]) for row in table(out / "canvas.csv")}
    assert (canvas["101"], canvas["102"], canvas["105"]) == (
        ("s1", "6.5"),
        ("s2", "1"),
        ("s5", "3"),
    )
    assert {r["Identifier"]: r["Grade"] for r in table(out / "moodle.csv")}[
        "Participant 705"
    ] == "3"

    said, before = grade("all.zip")
    assert said.count("(unchanged)") == 5
    put(tmp_path, {"student1_101_5006_a.ipynb": handed_in(5, "Another reason")})
    _, after = grade("student1_101_5006_a.ipynb", "--overwrite")
    assert (after.pop("student1")["total"], before.pop("student1")["total"]) == ("2.5", "6.5")
    assert after == before and (after["student2"]["score"], after["student2"]["seen"]) == (
        "1",
        "yes",
    )
    first = table(out / "marks.csv")[0]
    assert "Changed since it was marked: why" in table(out / "grades.csv")[1]["remarks"]
    assert "has changed since" in (page := (out / "questions" / "own-why.html").read_text())
    assert "Why does it work?" in page and "No notebook could be graded" in page
    assert (first["mark"], first["marker"]) == ("2,5", "T1") and "has changed" in first["note"]
    edit(out / "marks.csv", lambda rows: rows[0].update(mark="30"))
    assert "from 0 to 3" in labkit("marks", out).stderr


def test_what_only_an_earlier_attempt_answers_is_remarked(tmp_path):
    later = nbformat.writes(answered(WAYS["in place"]))
    put(tmp_path, {"s1_101_5001_a.ipynb": nbformat.writes(FIRST), "s1_101_5002_a.ipynb": later})
    [submission] = course_systems.by_student(inbox.files_in([tmp_path]), [LAB])
    [choice] = choose(submission, {LAB: FIRST}, {}, lambda lab: None)
    assert choice.source.endswith("5002_a.ipynb")
    assert choice.remarks[-1] == "Only another attempt answers peaks-mpi, peaks-threads."


@pytest.mark.slow
def test_a_roster_given_later_puts_a_name_right_and_keeps_the_marks(tmp_path, grade):
    put(tmp_path, {"in/late/s1.ipynb": handed_in(), "in/s2.ipynb": handed_in(), "r.csv": "s1\ns2"})
    assert set(grade("in")[1]) == {"late", "s2"}
    put(tmp_path, {"out/marks.csv": "name,question,mark\nlate,why,2\n"})
    rows = grade("in", "--roster", "r.csv")[1].values()
    assert {row["student"]: (row["total"], row["remarks"]) for row in rows} == {
        "s1": ("6", ""),
        "s2": ("4", ""),
    }


@pytest.mark.slow
def test_numbers_typed_into_the_grades_count_and_are_named(tmp_path, grade):
    typed = [{"test": "1"}, {"marked": "3"}, {"score": "2", "test": "3"}, {"total": "9"}]
    grade(put(tmp_path / "in", {f"s{i}.ipynb": handed_in() for i in range(4)}))
    out = tmp_path / "out"
    edit(out / "grades.csv", lambda rows: [r.update(t) for r, t in zip(rows, typed, strict=True)])
    for penalty in (0, 1, 1):
        rows = "".join(f"s{i},late,{-penalty}\n" for i in (0, 2, 3))
        put(out, {"marks.csv": f"name,question,mark\n{rows}"})
        said = labkit("marks", out).stdout
        found = [(int(row["score"]), int(row["total"])) for row in table(out / "grades.csv")]
        assert found == [(1, 1 - penalty), (4, 7), (2, 2 - penalty), (4, 9)]
        assert [int(row["own"]) for row in table(out / "canvas.csv")[1:]] == [t for _, t in found]
        assert f"s3: total is 9, and not {4 - penalty}" in said and "the total of s3." in said
    edit(out / "grades.csv", lambda rows: rows[3].update(total="3"))
    assert "s3" not in labkit("marks", out).stdout


def test_every_faulty_mark_is_named_at_once(tmp_path):
    tests = [Mark("peaks-mpi-check", 6, 6, "")]
    grades = [Grade(name, marks=tests) for name in ("s1", "Żak", "王伟")]
    wrong = ["s1,peaks-mpi,3", "s1,Peaks MPI check,0", "s1,peaks,1", "s9,late,-1", "s1,bonus,many"]
    right = ["Żak,bonus,1", "Żak,peaks-mpi,-1", "王伟,peaks-mpi-check,2"]

    def update(rows):
        text = "\n".join(["name,question,mark", *rows]).encode("cp1252", "replace")
        path = put(tmp_path, {"marks.csv": text}) / "marks.csv"
        return marking.update(path, grades, [grade.name for grade in grades])

    with pytest.raises(lk.InputError) as error:
        update(wrong + right)
    lines = str(error.value).splitlines()
    assert ["write peaks-mpi-check" in line for line in lines] == [True] * 3 + [False] * 2
    assert {name: len(its) for name, its in update(right).items()} == {"Żak": 2, "王伟": 1}


def test_a_later_run_keeps_the_last_attempt_with_answers_and_the_due_time(tmp_path, grade):
    name = "Lab_s1_attempt_2026-03-0{}-10-00-00_{}".format
    files = {
        name(1, "a.ipynb"): handed_in(3),
        name(3, "b.ipynb"): handed_in(),
        name(4, "c.pdf"): "%",
    }
    put(tmp_path, {f"{i}/{name}": text for i, (name, text) in enumerate(files.items())})
    assert grade("0", "--due", "2026-03-02 10:00")[1]["s1"]["score"] == "0"
    for folder in ("1", "0", "2"):
        [row] = grade(folder)[1].values()
        assert row["score"] == "4" and "Late" in row["remarks"] and "Replaces" in row["remarks"]
    assert row["remarks"].count("Not graded") == 2
    assert grade("2", "--overwrite")[1]["s1"]["score"] == "4"
    assert grade("0", "--overwrite")[1]["s1"]["score"] == "0"


def test_a_moodle_group_and_a_second_assignment(tmp_path, grade):
    def worksheet(first):
        people = ["Student One,Team A", "Student One,Team A", "Student Three,Team B"]
        rows = [f"Participant {first + i},{person}" for i, person in enumerate(people)]
        return "\n".join(["Identifier,Full name,Group", *rows])

    def grades_in(name):
        return {row["Identifier"]: row["Grade"] for row in table(tmp_path / "out" / name)}

    files = {
        "a/Team A_7_assignsubmission_file/x.ipynb": handed_in(),
        "a/Team C_6_assignsubmission_file/x.ipynb": handed_in(3),
        "b/Student Three_17_assignsubmission_file/x.ipynb": handed_in(),
    }
    put(tmp_path, files | {"a.csv": worksheet(5), "b.csv": worksheet(15)})
    put(tmp_path, {"next.ipynb": nbformat.writes(MASTER)})
    grade("a", "--roster", "a.csv")
    expected = {"Participant 5": "4", "Participant 6": "4", "": "0"}
    assert grades_in("moodle.csv") == expected
    assert [row["Student"] for row in table(tmp_path / "out/canvas.csv")].count("Student One") == 2

    second = ["b", "--master", "next.ipynb", "--roster", "b.csv", "--output", "out"]
    assert labkit("grade", *second, cwd=tmp_path).returncode == 0
    assert grades_in("moodle-own.csv") == expected
    assert grades_in("moodle-next.csv") == {"Participant 17": "4"}
    remarks = [(r["student"], r["lab"], r["remarks"]) for r in table(tmp_path / "out/grades.csv")]
    assert sorted(each for each in remarks if each[2]) == [
        *[("Student One", "next", "Handed in nothing.")] * 2,
        ("Student Three", "own", "Handed in nothing."),
        ("Team C", "own", "Not on the roster."),
    ]


@pytest.mark.slow
def test_a_term_with_no_master_named(tmp_path):
    def run(*arguments):
        done = labkit(*arguments, cwd=tmp_path)
        rows = table(tmp_path / "out/grades.csv")
        return done, {(row["name"], row["lab"][:2]): row["remarks"] for row in rows}

    first, second = (
        nbformat.writes(student_copies.read_master(student_copies.masters()[i])) for i in (8, 2)
    )
    roster = "Student,ID,SIS Login ID\n" + "".join(f"s{i},10{i},l{i}\n" for i in (1, 2, 3))
    files = {f"a/s{i}_10{i}_500{i}_x.ipynb": first for i in (1, 2, 3)}
    put(
        tmp_path,
        files | {"b/s1_101_6001_x.ipynb": second, "c/s2_102_6002_x.pdf": "", "r.csv": roster},
    )
    run("grade", "a", "--output", "out")
    done, rows = run("grade", "b", "--roster", "r.csv", "--output", "out")
    assert (
        "Handed in nothing for 02-speedup: s2; s3" in done.stdout
        and not rows["s1-02-speedup", "02"]
    )
    canvas = [[*row.values()] for row in table(tmp_path / "out/canvas.csv") if row["ID"] == "101"]
    assert canvas == [["s1", "101", "101", "l1", "", "5", "5"]]

    edit(tmp_path / "out/grades.csv", lambda rows: [row.update(mine="seen") for row in rows])
    run("grade", "c", "--master", "02", "--output", "out")
    done, rows = run("grade", "c", "--output", "out")
    assert "for 02-speedup: s3\n" in done.stdout and "not a notebook" in rows["s2-02-speedup", "02"]
    put(tmp_path, {"out/marks.csv": "name,question,mark\ns1,cores-needed-check,3\n"})
    assert "mixes two labs" in run("marks", "out")[0].stderr


def test_nbgraders_time_is_found_beside_a_single_notebook(tmp_path):
    put(tmp_path / "submitted/s1/ps", {"x.ipynb": "", "timestamp.txt": "2026-03-01 10:00:00 UTC"})
    [found] = course_systems.by_student(
        inbox.files_in(tmp_path.glob("submitted/*/*/x.ipynb")), [LAB]
    )
    assert found.attempts[0].time.isoformat() == "2026-03-01T10:00:00+00:00"


def test_tables_that_a_spreadsheet_has_rewritten(tmp_path, grade):
    grade(put(tmp_path / "in", {"007.ipynb": handed_in(3), "Zoë A.ipynb": handed_in(3)}))
    out = tmp_path / "out"
    marks = "Name;Question;Mark\n7;why;2\n7;test;1\nzoe\u0308\u00a0a;penalty;\u22121,5\n"
    put(out, {"marks.csv": marks})

    def change(rows):
        rows[0]["name"] = "7"
        rows += [{"remarks": "mean", "score": "0"}, {"remarks": "most", "score": "0"}]

    edit(out / "grades.csv", change)
    assert labkit("marks", out).returncode == 0
    found = [(row["name"] or row["remarks"], row["total"]) for row in table(out / "grades.csv")]
    assert found == [("007", "3"), ("Zoë A", "-1.5"), ("mean", ""), ("most", "")]

    put(out, {"marks.csv": marks.replace("test;1", "test;40")})
    assert "from 0 to 4" in labkit("marks", out).stderr
    put(out, {"marks.csv": marks, "grades.csv": (text := "A title\nname,score\n007,9\n")})
    again = ["in", "--master", "own.ipynb", "--output", "out", "--overwrite"]
    assert "first row" in labkit("grade", *again, cwd=tmp_path).stderr
    assert (out / "grades.csv").read_text() == text


def test_grades_of_version_1_open_whole(tmp_path, grade):
    tests = [{"name": "test", "score": 4, "max_score": 4, "status": "passed", "output": ""}]
    extra = {"format": "labkit-grades", "version": 1, "lab": "own", "written": [["why", 3, "So."]]}
    results = {"score": 4, "output": "A remark.", "tests": tests, "extra_data": extra}
    rows = "name,lab,score,max_score,points_to_mark,to_mark,remarks,test,format_version,mine\n"
    rows += "s1,own,4,4,3,why,A remark.,4,1,kept\ngone,own,2,4,0,,,2,1,\n"
    put(tmp_path, {"out/grades.csv": rows, "out/s1/results.json": json.dumps(results)})
    put(tmp_path, {"in/s1.ipynb": handed_in(3), "in/s2.py": ""})
    _, rows = grade("in")
    assert {name: row["score"] for name, row in rows.items()} == {"s1": "4", "s2": "0", "gone": "2"}
    assert (rows["s1"]["mine"], rows["s1"]["remarks"]) == ("kept", "A remark.")
    assert table(tmp_path / "out" / "marks.csv")[0]["answer"] == "So."
    assert grade("in", "--overwrite")[1]["s1"]["score"] == "0"


def made_up_class(size):
    """Lab 00 in mixed layouts. Return the files, and each student's rightful score."""
    solved = nbformat.writes(FIRST)
    kinds = [
        (solved, "12"),
        (solved.replace("v > u", "v < u"), "6"),
        (solved.replace("parallel=True", ""), "8"),
        (solved.replace("comm.allreduce(int(mine))", "int(mine)"), "8"),
        (nbformat.writes(student_copies.for_students(FIRST)), "0"),
        (solved[:5000], "0"),
        (solved.replace("Rank 0 waits forever", "It hangs"), "12"),
    ]
    files, scores = {}, {}
    for i in range(size):
        name, (text, score) = f"student{i:03}", kinds[i * len(kinds) // size]
        places = [
            {f"{name}_{1000 + i}_{5000 + i}_{LAB}.ipynb": text},
            {f"{name}_{7000 + i}_assignsubmission_file/lab0 (1).ipynb": text},
            {f"Lab 0_{name}_attempt_2026-03-01-10-00-00_lab.zip": zipped({"x/a.ipynb": text})},
            {f"submitted/{name}/week1/{LAB}.ipynb": text},
            {f"{name}/{LAB}.ipynb": text, f"{name}/notes.pdf": "%PDF"},
            {f"{name}.ipynb": text},
        ]
        files |= {f"{i // 50:02}/" * (i % 6 < 3) + k: v for k, v in places[i % 6].items()}
        scores[name] = score
    return files, scores


@pytest.mark.slow
def test_a_class_of_300_is_killed_half_way_and_goes_on(tmp_path):
    files, scores = made_up_class(300)
    command = ["grade", put(tmp_path / "in", files), "--master", "00", "--output", tmp_path / "out"]
    with subprocess.Popen(
        [sys.executable, "-m", "labkit", *command], stdout=subprocess.PIPE
    ) as run:
        for _ in range(150):
            run.stdout.readline()
        run.send_signal(signal.SIGKILL)
    assert 150 <= len(list(tmp_path.glob("out/*/results.json"))) < 300
    said = labkit(*command, "--jobs", 2).stdout
    assert said.count("(unchanged)") >= 150
    rows = table(tmp_path / "out" / "grades.csv")
    assert len(rows) == 300 and {row["student"]: row["score"] for row in rows} == scores


@pytest.mark.parametrize(
    "marker",
    [
        "### BEGIN HIDDEN TEST",
        "# begin hidden tests",
        "## START_SOLUTION",
        "=== Begin marking scheme ===",
    ],
)
def test_a_misspelt_marker_hands_nothing_out(marker):
    own = copy.deepcopy(MASTER)
    own.cells[2].source += "\n## Start solutions early"
    assert "Start solutions" in student_copies.for_students(own).cells[2].source
    own.cells[1].source += f"\n{marker}\nassert double(771) == 1542"
    with pytest.raises(lk.InputError, match=f"Cell 2 .*{marker}"):
        student_copies.for_students(own)


def test_a_release_has_no_answers_and_takes_more_labs_later(tmp_path):
    own = copy.deepcopy(MASTER)
    own.cells[
        1
    ].source += "\n### BEGIN HIDDEN TESTS\nassert double(771) == 1542\n### END HIDDEN TESTS"
    put(tmp_path, {"own.ipynb": nbformat.writes(own)})
    assert labkit("release", "class", "00", "own.ipynb", cwd=tmp_path).returncode == 0
    folder = tmp_path / "class"
    everything = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    for secret in ("BEGIN SOLUTION", "larger += v > u", "waits forever", "1542", "By definition."):
        assert secret.encode() not in everything
    assert labkit("init", "my-labs", cwd=folder, env={"PYTHONPATH": str(folder)}).returncode == 0
    assert "def threaded_peaks" in (work := folder / "my-labs" / f"{LAB}.ipynb").read_text()
    put(folder, {f"my-labs/{LAB}.ipynb": "my work", "README.md": "our course"})
    assert "kept README.md" in labkit("release", "class", "02", cwd=tmp_path).stdout
    labkit("init", "my-labs", cwd=folder, env={"PYTHONPATH": str(folder)})
    assert len(list(work.parent.iterdir())) == 3 and work.read_text() == "my work"
    assert "holds other files" in labkit("release", ROOT).stderr
