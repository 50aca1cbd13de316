"""A class list, and which of its rows is which student."""

import re
import unicodedata
from pathlib import Path

from labkit.errors import InputError
from labkit.grading.grades import Student
from labkit.grading.spreadsheets import Row, read_cells

COLUMNS = {  # what we call a column, and the headings that it may have
    "name": ("name", "fullname", "student", "studentname"),
    "first": ("firstname", "givenname", "first"),
    "last": ("lastname", "surname", "familyname", "last"),
    "login": ("sisloginid", "loginid", "username", "login", "netid", "userid"),
    "email": ("email", "emailaddress", "mail"),
    "id": ("id", "sid", "studentid", "idnumber", "studentnumber", "sisuserid"),
    "moodle": ("identifier",),
    "modified": ("lastmodifiedgrade",),  # in Moodle's grading worksheet
    "canvas": ("canvasuserid",),
    "section": ("section", "sections"),
    "group": ("group", "groupname", "team", "teamname"),
}
HEADING_ROWS = 10  # the headings are among these first rows, below any title
CANVAS_OWN_ROWS = ("pointspossible", "studenttest")  # these are no students
# Canvas may translate its Test Student's name, but the login is always a hash.
HASHED_LOGIN = re.compile(r"[0-9a-f]{40}")


def plain(text: str) -> str:
    """Keep only letters and digits, in lower case and without accents."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).casefold())


def read_roster(path: Path) -> list[Row]:
    rows = _from_headings_on(read_cells(path))
    columns = _find_columns(rows[0])
    if columns:
        rows = rows[1:]
    elif any(len(row) > 1 for row in rows):
        raise InputError(
            f"{path} needs a first row with headings, "
            "such as name, id, username or email."
        )
    else:  # a plain list of names
        columns = {"name": 0}

    people = []
    for row in rows:
        person = _person(row, columns)
        if person["name"] and plain(person["name"]) not in CANVAS_OWN_ROWS:
            people.append(person)
    people = without_test_student(people)
    if not people:
        raise InputError(
            f"{path} lists nobody. Give a table with a row for each student."
        )
    return people


def without_test_student(people: list[Row]) -> list[Row]:
    """Leave out the user that Canvas adds for its Student View."""
    logins = [person.get("login", "") for person in people]
    are_all_hashed = all(map(HASHED_LOGIN.fullmatch, logins))
    students = []
    for person, login in zip(people, logins, strict=True):
        is_hashed = HASHED_LOGIN.fullmatch(login) and not are_all_hashed
        is_test = is_hashed or plain(person["name"]) == "teststudent"
        has_school_id = person.get("id") not in (None, "", person.get("canvas"))
        if not person.get("canvas") or has_school_id or not is_test:
            students.append(person)
    return students


def _from_headings_on(rows: list[list[str]]) -> list[list[str]]:
    """Start at the row that has the most headings that we know."""
    if not rows:
        return [[]]
    known = set().union(*COLUMNS.values())
    counts = []
    for row in rows[:HEADING_ROWS]:
        counts.append(len(known.intersection(map(plain, row))))
    start = counts.index(max(counts))
    return rows[start:]


def _find_columns(row: list[str]) -> dict[str, int]:
    headings = [plain(cell) for cell in row]
    columns = {}
    for ours, names in COLUMNS.items():
        for name in names:
            if name in headings:
                columns[ours] = headings.index(name)
                break
    # In a table from Canvas, "ID" is Canvas's own number.
    if "sisloginid" in headings and "id" in headings:
        columns["canvas"] = headings.index("id")
        if "sisuserid" in headings:
            columns["id"] = headings.index("sisuserid")
    # In Canvas's list of groups, "user_id" is the school's number.
    if {"canvasuserid", "userid", "loginid"} <= set(headings):
        columns["id"] = headings.index("userid")
    return columns


def _person(row: list[str], columns: dict[str, int]) -> Row:
    person = {}
    for ours, column in columns.items():
        cell = row[column] if column < len(row) else ""
        person[ours] = re.sub(r"^(\d+)\.0$", r"\1", cell)  # the id 7.0 is 7
    first = person.pop("first", "")
    last = person.pop("last", "")
    name = person.get("name") or f"{first} {last}".strip()
    for other in ("login", "email", "id", "moodle"):
        name = name or person.get(other, "")
    person["name"] = name
    # Moodle writes "Participant 705".
    person["moodle"] = re.sub(r"\D", "", person.get("moodle", ""))
    return person


def words(name: str) -> list[str]:
    pieces = map(plain, re.split(r"[\s,]+", name))
    return [piece for piece in pieces if piece]


def _spellings(name: str) -> set[str]:
    """Join a name's words in every rotation.

    Canvas writes the last name first, with no space.
    """
    parts = words(name)
    return {"".join(parts[i:] + parts[:i]) for i in range(len(parts))}


def _keys(person: Row) -> set[tuple[str, str]]:
    """Return all that a person can be found by, as pairs of kind and value."""
    keys = set()
    for kind in ("canvas", "moodle", "email", "id", "login"):
        keys.add((kind, person.get(kind, "").casefold()))
    mailbox, _, _ = person.get("email", "").partition("@")
    keys.add(("login", mailbox.casefold()))
    for spelling in _spellings(person["name"]):
        keys.add(("name", spelling))
    return keys


class Roster:
    def __init__(self, people: list[Row]) -> None:
        self.people = people
        self.index: dict[tuple[str, str], list[int]] = {}  # places, by key
        for place, person in enumerate(people):
            for key in _keys(person):
                self.index.setdefault(key, []).append(place)

    def __contains__(self, student: Student) -> bool:
        return self.find(student) is not None

    def find(self, student: Student) -> int | None:
        """Return the place of the one row that fits the student."""
        name = student.name.casefold()
        student_id = student.id.casefold()
        surest_first = [
            (student.system, student_id),
            ("email", student.email.casefold()),
            ("email", name),
            ("login", student_id),
            ("login", name),
            ("name", plain(name)),
            ("id", student_id),
            ("id", name),
        ]
        for kind, value in surest_first:
            places = self.index.get((kind, value), [])
            if value and len(places) == 1:
                if _may_be(student, self.people[places[0]]):
                    return places[0]
        return None


def _may_be(student: Student, person: Row) -> bool:
    listed_id = person.get(student.system, "")
    if not student.id or not listed_id:
        return True
    if listed_id != student.id.casefold():
        return False
    if student.system != "moodle":
        return True
    # In a file's name, Moodle writes a group's number just as it writes a
    # student's. So the names must have a word in common too.
    return not set(words(student.name)).isdisjoint(words(person["name"]))
