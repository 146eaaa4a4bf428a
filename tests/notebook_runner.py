"""Executes notebooks. As a command, `notebook_runner.py FILE...`, it also saves their outputs."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TEST_SETTINGS = ("MPLBACKEND", "XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    environment = {key: value for key, value in os.environ.items() if key not in TEST_SETTINGS}
    resources = {"metadata": {"path": str(Path(path).parent)}}
    client = NotebookClient(notebook, timeout=600, record_timing=False, resources=resources)
    return client.execute(env=environment)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        nbformat.write(execute(name), name)
