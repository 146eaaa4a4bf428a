"""Fills api.md with an entry for each name in an `__all__` of the package."""

import inspect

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
_MODULE = "members: false, show_root_heading: false, show_root_toc_entry: false"
_OPTIONS = {
    # Users make only these two classes themselves, so only these show a constructor.
    "Smoothness": "merge_init_into_class: true",
    "problems.Problem": "merge_init_into_class: true",
    "Status": "show_if_no_docstring: true",
}


def _entries() -> dict[str, list[str]]:
    sections: dict[str, list[str]] = {title: [] for title in _SECTIONS.values()}
    for name in _functions_first(gj):
        member = getattr(gj, name)
        if inspect.ismodule(member):
            inner = (_entry(f"{name}.{each}") for each in _functions_first(member))
            sections[f"gj.{name}"] = [_entry(name, _MODULE), *inner]
        else:
            folder = member.__module__.split(".")[1]
            sections[_SECTIONS.get(folder, "Drivers")].append(_entry(name))
    return sections


def _entry(name: str, options: str = "") -> str:
    return f"::: graal_jax.{name}\n    options: {{{_OPTIONS.get(name, options)}}}"


def _functions_first(module: object) -> list[str]:
    return sorted(module.__all__, key=lambda name: (name[0].isupper(), name))


def on_page_markdown(markdown: str, *, page: Page, **_: object) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    sections = ("\n\n".join([f"## {title}", *entries]) for title, entries in _entries().items())
    return "\n\n".join([markdown, *sections])
