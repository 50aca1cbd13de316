"""A script's libraries are imported before its clock starts, and the user's files are not."""

import sys

import pytest

import labkit as lk
from labkit.cli.options import in_flags
from labkit.runtime.script_libraries import import_libraries


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")


@pytest.mark.parametrize(
    "files",
    [
        {"main.py": "import tools", "tools.py": "import a_library"},
        {"main.py": "import tools", "tools/__init__.py": "import a_library"},
        {"main.py": "from tools.deep import io", "tools/deep/io.py": "import a_library"},
        {
            "main.py": "import tools",
            "tools/__init__.py": "from . import io",
            "tools/io.py": "import a_library",
        },
        {
            "main.py": "import tools.deep.a",
            "tools/deep/a.py": "from ..b import c",
            "tools/b.py": "import a_library",
        },
        {"main.py": "import on_the_path", "common/on_the_path.py": "import a_library, main"},
        {"main.py": "import tools, a_library", "tools.py": "print 'Python 2'"},
    ],
)
def test_libraries_are_found_through_the_users_files(files, tmp_path, monkeypatch):
    write(tmp_path, {**files, "site-packages/a_library.py": ""})
    for folder in ["site-packages", "common", "."]:
        monkeypatch.syspath_prepend(tmp_path / folder)
    import_libraries(tmp_path / "main.py", set())
    assert sys.modules.pop("a_library", None)
    assert not {"tools", "on_the_path", "main"} & sys.modules.keys()


def test_no_virtual_rank_pays_for_a_library_of_a_package(tmp_path):
    files = {
        "main.py": "import sys\nprint('wave' in sys.modules)\nimport tools.sound",
        "tools/sound.py": "import wave",
    }
    write(tmp_path, files)
    run = lk.project(lk.script(tmp_path / "main.py"), None, 2, network="ethernet")
    assert run.value.split() == ["True", "True"]


def test_a_refusal_names_the_way_out_on_the_command_line(tmp_path):
    write(tmp_path, {"main.py": "from mpi4py import MPI\nMPI.Win.Allocate(8)"})
    with pytest.raises(lk.RunError) as refusal:
        lk.project(lk.script(tmp_path / "main.py"), None, 2, network="ethernet")
    message = in_flags(str(refusal.value))
    assert "leave out --project" in message
    assert "--backend" not in message  # `labkit script` has no such flag
