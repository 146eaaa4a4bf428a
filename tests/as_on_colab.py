"""`as_on_colab.py NOTEBOOK FILE` runs a notebook outside the checkout, and uploads FILE if asked.

It is for an environment that lacks graal_jax. No package that is already there may be replaced.
"""

import sys
import tempfile
from importlib.metadata import distributions
from pathlib import Path

import nbformat
from notebook_runner import execute

COLAB = """
import shutil, sys, types

def upload():
    shutil.copy({source!r}, {name!r})
    return {{{name!r}: b""}}

sys.modules["google.colab"] = types.ModuleType("google.colab")
sys.modules["google.colab"].files = types.SimpleNamespace(upload=upload)
sys.modules["google.colab"].output = None  # Flax imports it if it sees Colab.
"""


def versions():
    return {each.name.replace("_", "-"): each.version for each in distributions()}


def main(path, upload):
    before, notebook = versions(), nbformat.read(path, as_version=4)
    assert "graal-jax" not in before
    second_copy = f"{upload.stem} (1){upload.suffix}"
    colab = COLAB.format(source=str(upload.resolve()), name=second_copy)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(colab))
    with tempfile.TemporaryDirectory() as folder:
        nbformat.write(notebook, copy := Path(folder) / path.name)
        execute(copy)
    after = versions()
    assert "graal-jax" in after
    assert before.items() <= after.items(), before.items() - after.items()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
