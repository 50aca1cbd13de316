"""From the files that a course system delivers to each student's notebook."""

import zipfile

import nbformat
import pytest
from grading.samples import FIRST, LAB, WAYS, answered, put, zipped

import labkit as lk
from labkit.grading import inbox
from labkit.grading.collecting import choose
from labkit.grading.grades import Student
from labkit.grading.owners import by_student
from labkit.grading.roster import Roster, read_roster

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
    found = by_student(inbox.files_in([given]), [LAB])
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
    found = by_student(inbox.files_in([put(tmp_path, files)]), [LAB], roster)
    owners = {a.file.source: each.student.name for each in found for a in each.attempts}
    assert {k.removesuffix("/a.ipynb"): who for k, who in owners.items()} == {
        str(tmp_path / name): who for name, who in ON_THE_ROSTER.items()
    }


def test_gradescopes_export_names_every_member_of_a_group(tmp_path):
    put(tmp_path, {"x/submission_metadata.yml": GRADESCOPE, "x/submission_11/a.ipynb": ""})
    found = by_student(inbox.files_in([tmp_path]), [LAB])
    assert [each.student[:3] for each in found] == [
        ("Student 1", "gradescope", "001"),
        ("Student 2", "gradescope", "s2@example.edu"),
    ]
    assert found[0].attempts[0].time.isoformat() == "2026-03-01T10:00:00+00:00"
    alone = by_student(inbox.files_in([tmp_path / "x" / "submission_11"]), [LAB])
    assert [each.student for each in alone] == [each.student for each in found]
    no_folder = by_student(inbox.files_in(tmp_path.glob("x/*.yml")), [LAB])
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
    [submission] = by_student(inbox.files_in([tmp_path]), [LAB])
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


def test_what_only_an_earlier_attempt_answers_is_remarked(tmp_path):
    later = nbformat.writes(answered(WAYS["in place"]))
    put(tmp_path, {"s1_101_5001_a.ipynb": nbformat.writes(FIRST), "s1_101_5002_a.ipynb": later})
    [submission] = by_student(inbox.files_in([tmp_path]), [LAB])
    [choice] = choose(submission, {LAB: FIRST}, {}, lambda lab: None)
    assert choice.source.endswith("5002_a.ipynb")
    assert choice.remarks[-1] == "Only another attempt answers peaks-mpi, peaks-threads."


def test_nbgraders_time_is_found_beside_a_single_notebook(tmp_path):
    put(tmp_path / "submitted/s1/ps", {"x.ipynb": "", "timestamp.txt": "2026-03-01 10:00:00 UTC"})
    [found] = by_student(inbox.files_in(tmp_path.glob("submitted/*/*/x.ipynb")), [LAB])
    assert found.attempts[0].time.isoformat() == "2026-03-01T10:00:00+00:00"
