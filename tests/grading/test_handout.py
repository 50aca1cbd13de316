"""What a released folder holds for the hosted services. tests/sites runs their set-up."""

import json
import os
import re
import subprocess

import pytest
from support import ROOT

from labkit.grading import handout, student_copies

FIRST_LAB = student_copies.masters()[:1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("class")
    handout.release(folder, FIRST_LAB)
    return folder


def test_binder_and_the_dev_container_share_a_script_and_a_python(folder):
    settings = json.loads((folder / ".devcontainer" / "devcontainer.json").read_text())
    shell, script = settings["postCreateCommand"].split()
    assert script == ".binder/postBuild"
    assert os.access(folder / script, os.X_OK)
    assert subprocess.run([shell, "-n", folder / script]).returncode == 0
    runtime = (folder / ".binder" / "runtime.txt").read_text()
    version = runtime.strip().removeprefix("python-")
    assert settings["image"].startswith(f"python:{version}-")


def test_the_folder_with_the_solutions_is_not_set_up_for_hosting():
    for name in (".binder", "binder", "postBuild", ".devcontainer", ".devcontainer.json"):
        assert not (ROOT / name).exists()


def test_the_folder_has_all_that_an_install_from_it_needs(folder):
    bundled = re.findall(r'(?m)^"(.*)" = "labkit/_bundled', (folder / "pyproject.toml").read_text())
    assert "conda-install/pyproject.toml" in bundled
    assert [name for name in bundled if not (folder / name).exists()] == []


def test_the_pages_link_only_to_what_the_class_has(folder):
    for page in (folder / "README.md", *folder.glob("docs/*.md")):
        for file in re.findall(r"\]\((?!http)([^)#]*)", page.read_text()):
            assert (page.parent / file).exists(), file


def test_the_records_digests_are_sorted(tmp_path):
    earlier = list("fedcba9876543210")
    record = tmp_path / handout.RECORD
    record.write_text(json.dumps({"version": 1, "files": {"lab": earlier}}))
    handout.release(tmp_path, FIRST_LAB)
    digests = json.loads(record.read_text())["files"]["lab"]
    assert digests == sorted(digests)
    assert set(earlier) < set(digests)
