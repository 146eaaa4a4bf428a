"""Imports point one way, and importing the package changes nothing outside it."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import graal_jax as gj

PACKAGE = Path(gj.__file__).parent
# Each may import those before it.
LAYERS = [
    "base",
    "data",
    "prox",
    "methods",
    "diff",
    "solver",
    "constraints",
    "continuation",
    "runtime",
    "drivers",
    "storage",
]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


FILES = {name_of(path): path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"}


def imported_names(module):
    """Also inside functions, which is where a circle hides."""
    names = []
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def imported_by(module):
    names = imported_names(module)
    ours = [name.removeprefix("graal_jax.") for name in names if name.startswith("graal_jax.")]
    return {name if name in FILES else name.rpartition(".")[0] for name in ours} & set(FILES)


def test_no_module_imports_itself_through_others():
    graph = {module: imported_by(module) for module in FILES}
    assert "data.arrays" in graph["data.sparse"]
    graphlib.TopologicalSorter(graph).prepare()  # raises if there is a circle


def test_no_two_folders_import_each_other_at_any_depth():
    def folder(module):
        return FILES[module].parent.relative_to(PACKAGE).as_posix()

    graph = {folder(module): set() for module in FILES}
    for module in FILES.keys() - {"__main__"}:
        graph[folder(module)] |= set(map(folder, imported_by(module))) - {folder(module)}
    assert "methods/shared" in graph["methods/lbfgs"]
    graphlib.TopologicalSorter(graph).prepare()


def test_no_folder_reads_a_private_name_of_a_prox():
    outside = [path for module, path in FILES.items() if module.partition(".")[0] != "prox"]
    assert [path.name for path in outside if re.search(r"prox\._", path.read_text())] == [
        "old_proxes.py"
    ]


def test_no_layer_imports_a_higher_one():
    def height(module):
        folder = module.partition(".")[0]
        return LAYERS.index(folder) if folder in LAYERS else len(LAYERS)

    pairs = [(module, other) for module in FILES for other in imported_by(module)]
    assert [pair for pair in pairs if height(pair[1]) > height(pair[0])] == []


def test_what_is_imported_is_what_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    declared = {re.match(r"\w+", need)[0] for need in project["dependencies"]} - {"jaxlib"}
    imported = {name.partition(".")[0] for module in FILES for name in imported_names(module)}
    # Annotations name types of matplotlib and pandas. Extras are imported by `extras.require`.
    assert imported - sys.stdlib_module_names - {"graal_jax", "matplotlib", "pandas"} == declared


def test_importing_adds_no_hook():
    script = """
import sys, jax, optax
before = list(sys.meta_path), list(sys.path_hooks)
import graal_jax
assert before == (sys.meta_path, sys.path_hooks)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
