"""From a class's files to the marks that go back. All students are made up."""

import copy
import csv
import json
import signal
import subprocess
import sys

import nbformat
import pytest
from grading.samples import FIRST, LAB, MASTER, put, zipped
from support import labkit

import labkit as lk
from labkit.grading import marking, student_copies
from labkit.grading.grades import Grade, Mark


def table(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
