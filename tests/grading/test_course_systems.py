"""Names, groups and times as the course systems write them. All students are made up."""

import csv
import json
import time
from datetime import UTC, datetime

import nbformat
import pytest
from grading.samples import MASTER, put
from support import labkit

import labkit as lk
from labkit.grading import inbox
from labkit.grading.collecting import choose
from labkit.grading.gradebook import Gradebook
from labkit.grading.owners import by_student
from labkit.grading.roster import Roster, read_roster
from labkit.grading.times import lateness, read_stamp

SOLVED = nbformat.writes(MASTER)
DUE = datetime(2025, 3, 9, 12, tzinfo=UTC)


@pytest.fixture(autouse=True)
def set_zone():
    """This machine's time zone is UTC, until a test sets another."""
    with pytest.MonkeyPatch.context() as patch:

        def set_to(name):
            patch.setenv("TZ", name)
            time.tzset()

        set_to("UTC")
        yield set_to
    time.tzset()


def collect(tmp_path, files, roster=None):
    people = read_roster(put(tmp_path, {"r.csv": roster}) / "r.csv") if roster else []
    found = inbox.files_in([put(tmp_path / "in", files)])
    return by_student(found, ["lab"], Roster(people))


def remarks_of(submission, due=DUE):
    [choice] = choose(submission, {"lab": MASTER}, {}, lambda lab: due)
    return " ".join(choice.remarks)


def table(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def grade(tmp_path, *arguments):
    put(tmp_path, {"lab.ipynb": SOLVED})
    words = ["in", "--master", "lab.ipynb", "--output", "out", *arguments]
    done = labkit("grade", *words, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "text, in_utc",
    [
        ("2025-03-09 10:00:00.000000 UTC\n", ["03-09 10:00"]),
        ("2025-03-09 10:00:00.000000000 Z", ["03-09 10:00"]),
        ("2025-03-09 10:00:00", ["03-09 10:00"]),
        ("2025-03-09 10:00:00.000000 CET", ["03-09 09:00"]),
        ("2025-07-09 10:00:00.000000 CEST", ["07-09 08:00"]),
        ("2025-10-26 02:30:00.000000 CET", ["10-26 01:30"]),
        ("2025-10-26 02:30:00.000000 CEST", ["10-26 00:30"]),
        ("2025-07-09 10:00:00.000000 PDT", ["07-09 17:00"]),
        ("2025-01-09 10:00:00.000000 EST", ["01-09 15:00"]),
        ("2025-01-09 12:00:00.000000 AEDT", ["01-09 01:00"]),
        ("2025-03-09 10:00:00.000000 America/New_York", ["03-09 14:00"]),
        ("2025-03-09 10:00:00 America/Argentina/Buenos_Aires", ["03-09 13:00"]),
        ("2025-03-09 10:00:00.000000 -03", ["03-09 13:00"]),
        ("2025-03-09 10:00:00.000000 +0545", ["03-09 04:15"]),
        ("2025-03-09 10:00:00 UTC+02:00", ["03-09 08:00"]),
        ("2025-03-09T10:00:00-08:00", ["03-09 18:00"]),
        ("Sun Mar  9 10:00:00 CET 2025", ["03-09 09:00"]),
        ("9 March 2025, 3:15 PM", ["03-09 15:15"]),
        ("25/03/2025 10:00", ["03-25 10:00"]),
        ("03/04/2025 10:00", ["03-04 10:00", "04-03 10:00"]),
        ("2025-03-09", ["03-09 00:00", "03-09 23:59"]),
        ("2025-01-09 10:00:00 PST", ["01-09 02:00", "01-09 18:00"]),  # Manila too
        ("2025-03-09 10:00:00 XYZ", []),
        ("2025-03-09 10:00:00 Mars/Olympus", []),
        ("2025-02-30 10:00:00 UTC", []),
        ("10:00 UTC", []),
        ("March 2025", []),
        ("yesterday", []),
        ("9" * 30, []),
    ],
)
def test_a_time_means_these_moments(text, in_utc):
    assert [f"{moment:%m-%d %H:%M}" for moment in read_stamp(text).moments] == in_utc


def test_this_machines_zone_settles_an_abbreviation_but_not_a_missing_zone(set_zone):
    set_zone("America/Chicago")
    assert [moment.hour for moment in read_stamp("2025-01-09 10:00 CST").moments] == [16]
    assert [moment.hour for moment in read_stamp("2025-01-09 10:00").moments] == [10]


@pytest.mark.parametrize(
    "text, verdict",
    [
        ("2025-03-09 13:00:00 CET", []),
        ("2025-03-09 13:00:01 CET", ["Late"]),
        ("2025-03-01 10:00:00 IST", []),
        ("2025-03-09 15:00:00 IST", ["Perhaps late"]),
        ("2025-03-10 10:00:00 IST", ["Late"]),
        ("soon", ["Perhaps late"]),
        ("", ["Perhaps late"]),
    ],
)
def test_work_is_late_only_if_every_meaning_of_its_time_is(text, verdict):
    assert [each.split(":")[0] for each in lateness(read_stamp(text), DUE)] == verdict


@pytest.mark.parametrize("with_note", [False, True])
@pytest.mark.parametrize("letters", ["", "+12abc-_Zq9xY"])
def test_the_exchanges_folders_with_any_zone(tmp_path, letters, with_note):
    files = {}
    for name, zone in {"ann": "+03", "bo": "-03", "cy": "CET", "di": "+0545"}.items():
        when = f"2025-03-10 10:00:00.000000 {zone}"
        files[f"{name}+lab+{when}{letters}/lab.ipynb"] = SOLVED
        if with_note:
            files[f"{name}+lab+{when}{letters}/timestamp.txt"] = when
    assert {each.student.name: remarks_of(each) for each in collect(tmp_path, files)} == {
        "ann": "Late: handed in 2025-03-10 07:00.",
        "bo": "Late: handed in 2025-03-10 13:00.",
        "cy": "Late: handed in 2025-03-10 09:00.",
        "di": "Late: handed in 2025-03-10 04:15.",
    }


def test_a_time_that_is_not_understood_is_remarked_with_no_due_time_too(tmp_path):
    files = {
        "ann+lab+2025-03-01 10:00:00 UTC/lab.ipynb": SOLVED,
        "ann+lab+2025-03-02 10:00:00 XYZ/lab.ipynb": SOLVED,
        "submitted/bo/lab/lab.ipynb": SOLVED,
        "submitted/bo/lab/timestamp.txt": "on Monday",
    }
    ann, bo = collect(tmp_path, files)
    assert "may be newer: its time '2025-03-02 10:00:00 XYZ'" in remarks_of(ann, due=None)
    assert "'on Monday' is not understood" in remarks_of(bo, due=None)


def test_a_file_named_submitted_is_no_folder_of_nbgraders():
    file = inbox.File(("/", "class", "ann", "submitted"), 2, bytes)
    assert [each.student.name for each in by_student([file], ["lab"])] == ["ann"]


@pytest.mark.parametrize(
    "word, receipt",
    [
        ("attempt", "\ufeffName: {} ({})\r\n"),
        ("poging", "Naam: {} ({})\n"),
        ("tentative", "Nom\u00a0: {} ({})\n"),
        ("forsøk", "Navn: {} ({})"),
        ("lần thử", "Họ tên: {} ({})\n"),
        ("尝试", "名称：{}（{}）\n"),
    ],
)
def test_blackboard_in_any_language(tmp_path, word, receipt):
    folder = "gradebook_CS1_Lab 1_2025-03-20-09-00-00"
    ann = f"{folder}/Lab 1_a_lee_{word}_2025-03"
    files = {
        f"{ann}-01-10-00-00_lab.ipynb": SOLVED,
        f"{ann}-10-10-00-00_lab_of_2025-01-01-00-00-00_v2.ipynb": SOLVED,
        f"{ann}-10-10-00-00.txt": receipt.format("Ann (Annie) Lee", "a_lee"),
        f"{folder}/Lab 1_bkim_{word}_2025-03-02-10-00-00_lab.ipynb": SOLVED,
    }
    ann, bo = collect(tmp_path, files)
    assert ann.student[:3] == ("Ann (Annie) Lee", "blackboard", "a_lee")
    assert remarks_of(ann).startswith("Late: handed in 2025-03-10 10:00. Several attempts")
    assert (bo.student.id, remarks_of(bo)) == ("bkim", "")


def test_what_blackboard_wrote_and_is_not_understood_is_remarked(tmp_path):
    stem = "Lab_alee_poging_2025-13-01-10-00-00"
    [ann] = collect(tmp_path, {f"{stem}_lab.ipynb": SOLVED, f"{stem}.txt": "Ann"})
    assert ann.student.name == "alee"
    assert remarks_of(ann).count("is not understood") == 2


@pytest.mark.parametrize(
    "form", ["hw_1_{}_2025-03-01-10-00-00_a", "hw_{}_2025-03-01-10-00-00_a", "{}+cy+lab01"]
)
def test_names_that_only_resemble_a_systems_stay_apart(tmp_path, form):
    names = [form.format("ann"), form.format("bo")]
    found = collect(tmp_path, {f"{name}.ipynb": "" for name in names})
    assert [each.student.name for each in found] == names


CANVAS_GROUPS = """name,canvas_user_id,user_id,login_id,sections,group_name,canvas_group_id,group_id
"Lee, Ann",101,7001,alee,A,{0},55,
"Kim, Bo",102,7002,bkim,A,{0},55,
"Ito, Cy",103,7003,cito,A,Team 1.1,56,
"Roy, Di",104,7004,droy,A,,,
"""


@pytest.mark.parametrize(
    "group, start, ids",
    [
        ("Team 1", "team1_102", ["101", "102"]),
        ("Team 11", "team11_101", ["101", "102"]),
        ("Team 11", "team11_103", ["103"]),
        ("Les Éclairs!", "leséclairs_LATE_101", ["101", "102"]),
        ("Group_12", "group_12_101", ["101", "102"]),
        ("12", "12_101", ["101", "102"]),
        ("Team 1", "leeann_101", ["101"]),  # a lab that is no group work
        ("Team 1", "leeannmarie_101", ["101"]),
        ("Team 1", "diroy_104", ["104"]),
    ],
)
def test_a_canvas_file_goes_to_each_member_of_its_group(tmp_path, group, start, ids):
    found = collect(tmp_path, {f"{start}_5001_lab.ipynb": SOLVED}, CANVAS_GROUPS.format(group))
    assert [each.student.id for each in found] == ids
    assert {remarks_of(each) for each in found} == {"Late." if "LATE" in start else ""}


@pytest.mark.parametrize(
    "roster", [CANVAS_GROUPS.format("Team 2"), 'Student,ID,SIS Login ID\n"Lee, Ann",101,alee']
)
def test_a_group_that_the_roster_does_not_have_is_remarked(tmp_path, roster):
    [found] = collect(tmp_path, {"team1_101_5001_lab.ipynb": SOLVED}, roster)
    assert "named team1, but has the id of Lee, Ann" in remarks_of(found)


def test_one_id_may_come_with_a_groups_name_and_with_its_own(tmp_path):
    files = {"team1_101_5001_a.ipynb": "", "leeann_101_6001_b.ipynb": ""}
    found = collect(tmp_path, files, CANVAS_GROUPS.format("Team 1"))
    assert {each.student.id: len(each.attempts) for each in found} == {"101": 2, "102": 1}


@pytest.mark.parametrize(
    "headings, row, is_student",
    [
        ("Student", '"Student, Test",999,,0a1b', False),
        ("Student", '"Student,\u00a0Test",999,,0a1b', False),
        ("LastName,FirstName", "Student,Test,999,,0a1b", False),
        ("Student", f"Testcursist,999,,{'0a' * 20}", False),
        ("Student", f'"Kim, Bo",102,7002,{"0a" * 20}', True),
        ("LastName,FirstName", "Student,Tess,102,,tess", True),
    ],
)
def test_canvass_test_student_is_not_in_the_class(tmp_path, headings, row, is_student):
    ann = '"Lee, Ann"' if headings == "Student" else "Lee,Ann"
    text = f"{headings},ID,SIS User ID,SIS Login ID\n    Points Possible\n{ann},101,,alee\n{row}"
    people = read_roster(put(tmp_path, {"r.csv": text}) / "r.csv")
    assert [person["canvas"] for person in people] == (["101", "102"] if is_student else ["101"])


def test_a_roster_of_version_1_opens_without_the_test_student(tmp_path):
    ann = {"name": "Ann Lee", "canvas": "101", "id": "7001", "login": "alee"}
    people = [ann, {"name": "Test Student", "canvas": "999", "id": "", "login": "0a1b"}]
    lab = {"people": people, "due": DUE.isoformat(), "asked": True}
    stored = {"version": 1, "people": people, "labs": {"lab": lab}}
    put(tmp_path, {"roster.json": json.dumps(stored)})
    Gradebook(tmp_path).note("lab", None, None, asked=False)
    assert json.loads((tmp_path / "roster.json").read_text()) == {
        "version": 2,
        "people": [ann],
        "labs": {"lab": lab | {"people": [ann]}},
    }
    put(tmp_path, {"roster.json": json.dumps(stored | {"version": 3})})
    with pytest.raises(lk.InputError, match="newer labkit"):
        Gradebook(tmp_path)


@pytest.mark.slow
def test_each_member_of_a_canvas_group_is_in_the_table_that_goes_back(tmp_path):
    put(tmp_path, {"in/team1_101_5001_lab.ipynb": SOLVED, "r.csv": CANVAS_GROUPS.format("Team 1")})
    grade(tmp_path)
    said = grade(tmp_path, "--roster", "r.csv")
    assert "Handed in nothing for lab: Ito, Cy; Roy, Di" in said
    assert sorted([*row.values()] for row in table(tmp_path / "out/canvas.csv")[1:]) == [
        ["Kim, Bo", "102", "7002", "bkim", "A", "4"],
        ["Lee, Ann", "101", "7001", "alee", "A", "4"],
    ]


@pytest.mark.slow
def test_moodle_gets_back_the_times_of_the_latest_worksheet(tmp_path):
    put(tmp_path, {"in/Ann Lee_41_assignsubmission_file/lab.ipynb": SOLVED})
    headings = "Identifier,Full name,Last modified (submission),Last modified (grade)"
    for when in ("Monday, 3 March 2025, 9:15 AM", "Friday, 7 March 2025, 4:00 PM"):
        put(tmp_path, {"r.csv": f'{headings}\nParticipant 41,Ann Lee,-,"{when}"'})
        said = grade(tmp_path, "--roster", "r.csv", "--due", "2025-03-01 12:00")
        assert table(tmp_path / "out/moodle.csv")[0]["Last modified (grade)"] == when
    assert "fresh worksheet" in said and "--due was not applied to 1 of 1" in said
    assert labkit("marks", tmp_path / "out").returncode == 0
    assert table(tmp_path / "out/moodle.csv")[0]["Last modified (grade)"] == when


@pytest.mark.slow
def test_an_absent_students_row_is_known_whatever_its_remark_says(tmp_path):
    put(tmp_path, {"in/ann.ipynb": SOLVED, "r.csv": "ann\nBo Kim"})
    grade(tmp_path, "--roster", "r.csv")
    grades = tmp_path / "out/grades.csv"
    grades.write_text(grades.read_text().replace("Handed in nothing.", "Is ill."))
    assert "Handed in nothing for lab: Bo Kim" in grade(tmp_path)
    put(tmp_path, {"in/kimbo.ipynb": SOLVED})
    grade(tmp_path)
    found = {row["name"]: (row["total"], row["remarks"]) for row in table(grades)}
    assert found == {"ann": ("4", ""), "kimbo": ("4", ""), "Bo Kim": ("", "Is ill.")}
