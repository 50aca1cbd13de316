"""Fixtures for the tests of grading."""

import nbformat
import pytest


@pytest.fixture
def own_master(tmp_path):
    def marked(source, name, **flags):
        return nbformat.v4.new_code_cell(source, metadata={"nbgrader": {"grade_id": name, **flags}})

    cells = [
        nbformat.v4.new_code_cell("import math"),
        marked("def f(x): return math.sqrt(x)", "f", solution=True),
    ]
    cells += [
        marked(t, f"t{i}", grade=True, points=2**i)
        for i, t in enumerate(["assert f(4) == 2", "f(4) == 3", "assert f(1) == 0"])
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "roots.ipynb")
    return tmp_path / "roots.ipynb"
