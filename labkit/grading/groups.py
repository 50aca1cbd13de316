"""Whose work is a file that is named after a group?

A course system delivers one file per group, so only the roster can tell who
the members are. Moodle writes the group's number where a student's would be.
Canvas writes the id of one member.
"""

from typing import NamedTuple

from labkit.grading.grades import Student
from labkit.grading.roster import Roster, plain, words
from labkit.grading.spreadsheets import Row

# The roster's column by which each system knows a student.
ID_COLUMNS = {"moodle": "moodle", "canvas": "canvas", "blackboard": "login"}


class Authors(NamedTuple):
    students: list[Student]
    remarks: tuple[str, ...] = ()


def authors(named: Student, roster: Roster) -> Authors:
    """Return the members of the group so named, or else the one student."""
    if named.system not in ID_COLUMNS:
        return Authors([named])
    members = [
        person
        for person in roster.people
        if person.get("group") and plain(person["group"]) == plain(named.name)
    ]
    place = roster.find(named)
    if named.system == "canvas" and place is not None:
        return _canvas_authors(named, roster.people[place], members)
    if members:
        return Authors(_as_students(members, named.system))
    if named.system == "moodle" and place is None:
        if ("moodle", named.id) in roster.index:
            # This is a group's number, which is some student's too.
            return Authors([named._replace(id="")])
    return Authors([named])


def _canvas_authors(named: Student, sender: Row, members: list[Row]) -> Authors:
    """`sender` is the person whose id is in the file's name."""
    if sender in members:
        # In a file's name, Team 1.1 and Team 11 look the same.
        own = [each for each in members if each["group"] == sender["group"]]
        return Authors(_as_students(own, "canvas"))
    if _is_called(sender, named.name):
        return Authors([named])
    remark = (
        f"The file is named {named.name}, but has the id of {sender['name']}. "
        "If it is a group's work, give a roster that has them in that group."
    )
    return Authors([named], (remark,))


def _is_called(person: Row, joined_name: str) -> bool:
    """Allow for a middle name that only the roster or the file has."""
    others = [person.get(column) for column in ("login", "email", "id")]
    if person["name"] in others:
        return True  # the roster has no names to compare
    listed = words(person["name"])
    found = [word for word in listed if word in plain(joined_name)]
    return len(found) >= min(len(listed), 2)


def _as_students(members: list[Row], system: str) -> list[Student]:
    students = []
    for person in members:
        student_id = person.get(ID_COLUMNS[system], "")
        email = person.get("email", "")
        students.append(Student(person["name"], system, student_id, email))
    return students
