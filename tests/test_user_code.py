import numpy as np
import pytest

import labkit as lk
from labkit import user_code
from labkit.output_cap import OutputCap


@pytest.mark.parametrize("folder", ["mpi4py", "numba", "labkit/runtime", "my-site-packages"])
def test_a_programs_lines_are_shown_whatever_its_folder_is_called(tmp_path, folder):
    file = tmp_path / folder / "program.py"
    file.parent.mkdir(parents=True)
    file.write_text("def divide():\n    return 1 // 0\ndivide()\n")
    with pytest.raises(lk.RunError, match=r"line 2 of divide \(program.py\): return 1 // 0"):
        lk.project(lk.script(file), None, 2, network="ethernet")


def test_libraries_and_labkit_are_not_the_users():
    files = [np.__file__, lk.__file__, pytest.__file__, __file__]
    assert [user_code.is_own_file(file) for file in files] == [False, False, False, True]


def test_the_function_at_a_line_is_the_one_around_it_and_not_the_one_before(tmp_path):
    source = "def outer(\n    a,\n):\n    def inner():\n        return 1\n    return 2\nouter(3)\n"
    (tmp_path / "a.py").write_text(source)
    found = [user_code.function_at(str(tmp_path / "a.py"), line) for line in (5, 6, 7)]
    assert found == ["inner", "outer", "<module>"]


def test_a_flood_of_output_ends_in_one_notice():
    cap = OutputCap(5, notice="!")
    assert [cap.let_through(text) for text in ("abc", "de", "fg", "h")] == ["abc", "de", "!", ""]
