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
    "login": ("sisloginid", "username", "login", "netid", "userid"),
    "email": ("email", "emailaddress", "mail"),
    "id": ("id", "sid", "studentid", "idnumber", "studentnumber", "sisuserid"),
    "moodle": ("identifier",),
    "section": ("section",),
    "group": ("group", "team"),
}


def _plain(text: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).casefold())


def read_roster(path: Path) -> list[Row]:
    rows, known = (
        read_cells(path),
        {name for names in COLUMNS.values() for name in names},
    )
    # The headings are in the row that has the most that we know. Above it may be a title.
    counts = [len(known & set(map(_plain, row))) for row in rows[:10]]
    rows = rows[counts.index(max(counts)) :] if rows else [[]]
    headings = [_plain(cell) for cell in rows[0]]
    places = {
        ours: next(headings.index(name) for name in names if name in headings)
        for ours, names in COLUMNS.items()
        if set(names) & set(headings)
    }
    if not places and any(len(row) > 1 for row in rows):
        raise InputError(
            f"{path} needs a first row with headings, such as name, id, username or email."
        )
    if "sisloginid" in headings and "id" in headings:
        places["canvas"] = headings.index("id")
        if "sisuserid" in headings:
            places["id"] = headings.index("sisuserid")
    people = []
    for row in rows[1:] if places else rows:
        person = {
            ours: (row[i:] or [""])[0]
            for ours, i in (places or {"name": 0}).items()
        }
        person = {
            ours: re.sub(r"^(\d+)\.0$", r"\1", cell)
            for ours, cell in person.items()
        }
        both = f"{person.pop('first', '')} {person.pop('last', '')}".strip()
        names = [
            person.get("name"),
            both,
            *map(person.get, ("login", "email", "id", "moodle")),
        ]
        person["name"] = next(filter(None, names), "")
        person["moodle"] = re.sub(r"\D", "", person.get("moodle", ""))
        if person["name"] not in (
            "",
            "Points Possible",
            "Student, Test",
        ):  # Canvas adds these rows
            people.append(person)
    if not people:
        raise InputError(
            f"{path} lists nobody. Give a table with a row for each student."
        )
    return people


def _words(name: str) -> list[str]:
    return [word for word in map(_plain, re.split(r"[\s,]+", name)) if word]


def _spellings(name: str) -> set[str]:
    """With its words in any rotation: Canvas writes the last name first, with no space."""
    words = _words(name)
    return {"".join(words[i:] + words[:i]) for i in range(len(words))}


class Roster:
    def __init__(self, people: list[Row]) -> None:
        self.people = people
        self.index: dict[tuple[str, str], list[int]] = {}
        for place, person in enumerate(people):
            logins = {
                person.get("login", ""),
                person.get("email", "").partition("@")[0],
            }
            keys = {
                (kind, person.get(kind, "").casefold())
                for kind in ("canvas", "moodle", "email", "id")
            }
            keys |= {("login", login.casefold()) for login in logins}
            keys |= {
                ("name", spelling) for spelling in _spellings(person["name"])
            }
            for key in keys:
                self.index.setdefault(key, []).append(place)

    def find(self, student: Student) -> int | None:
        """The place of the one row that fits, by the surest sign that tells."""
        name, its_id = student.name.casefold(), student.id.casefold()
        keys = [
            (student.system, its_id),
            ("email", student.email.casefold()),
            ("email", name),
        ]
        keys += [
            ("login", its_id),
            ("login", name),
            ("name", _plain(name)),
            ("id", its_id),
            ("id", name),
        ]
        for key in keys:
            if key[1] and len(places := self.index.get(key, [])) == 1:
                if _may_be(student, self.people[places[0]]):
                    return places[0]
        return None

    def authors(self, named: Student) -> list[Student]:
        """Whose work it is. Moodle names a group's work after the group."""
        if named.system != "moodle":
            return [named]
        members = [
            Student(
                person["name"],
                "moodle",
                person["moodle"],
                person.get("email", ""),
            )
            for person in self.people
            if person.get("group")
            and _plain(person["group"]) == _plain(named.name)
        ]
        if (
            not members
            and ("moodle", named.id) in self.index
            and self.find(named) is None
        ):
            return [
                named._replace(id="")
            ]  # a group's number, which is some student's too
        return members or [named]


def _may_be(student: Student, person: Row) -> bool:
    theirs = person.get(student.system, "")
    if not student.id or not theirs:
        return True
    # In a file's name, Moodle writes a group's number just as it writes a student's.
    is_named = student.system != "moodle" or set(_words(student.name)) & set(
        _words(person["name"])
    )
    return theirs == student.id.casefold() and bool(is_named)
