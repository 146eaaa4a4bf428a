"""The notebooks run from top to bottom, and are saved with their pictures."""

from pathlib import Path

import nbformat
import pytest
from notebook_runner import execute

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 6


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path):
    saved, fresh = nbformat.read(path, as_version=4), execute(path)
    assert pictures(fresh) == pictures(saved) >= 2
    assert not [output for output in outputs(saved) if output.get("name") == "stderr"]


def test_all_install_as_those_do_that_run_with_colabs_versions():
    def first_code(path):
        cells = nbformat.read(path, as_version=4).cells
        return next(cell.source for cell in cells if cell.cell_type == "code")

    assert len({first_code(path).replace("flax", "pandas") for path in NOTEBOOKS}) == 1
