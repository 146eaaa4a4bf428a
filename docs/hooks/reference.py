"""Fills api.md with an entry for each name in an `__all__` of the package."""

import inspect
from collections import defaultdict

from mkdocs.structure.pages import Page

import graal_jax as gj

# The sections of the top-level names, by the folder that defines them.
_SECTIONS = {
    "drivers": "Drivers",
    "storage": "Storage",
    "methods": "Methods",
    "numerics": "Methods",
    "comparing": "Comparing",
}


def _entries() -> dict[str, list[str]]:
    sections = defaultdict(list, {title: [] for title in _SECTIONS.values()})
    for name in _functions_first(gj):
        member = getattr(gj, name)
        if inspect.ismodule(member):
            module = f"graal_jax.{name}"
            summary = f"::: {module}\n    options: {{members: false, show_root_heading: false, "
            sections[f"gj.{name}"] = [
                summary + "show_root_toc_entry: false}",
                *(f"::: {module}.{inner}" for inner in _functions_first(member)),
            ]
        else:
            folder = member.__module__.split(".")[1]
            sections[_SECTIONS.get(folder, "Drivers")].append(f"::: graal_jax.{name}")
    return sections


def _functions_first(module: object) -> list[str]:
    return sorted(module.__all__, key=lambda name: (name[0].isupper(), name))


def on_page_markdown(markdown: str, *, page: Page, **_: object) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    sections = ("\n\n".join([f"## {title}", *entries]) for title, entries in _entries().items())
    return "\n\n".join([markdown, *sections])
