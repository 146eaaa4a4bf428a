"""Brings in what lies outside docs/: the README as the home page, and whatever a page links to.

The project has no public address, so a linked file, folder or notebook becomes a page of the site.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"

_CODE_OR_LINK = re.compile(r"^(`{3,}).*?^\1$|`[^`\n]*`|(?<=\]\()([\w./-]+)(?=[#)])", re.S | re.M)
_UNSEARCHED = "---\nsearch: {exclude: true}\n---\n\n"


def on_files(files: Files, *, config: MkDocsConfig) -> Files:
    waiting = [README, *(DOCS / page.src_uri for page in files.documentation_pages())]
    seen = set(waiting)
    for source in waiting:
        markdown, outside = _relinked(_markdown(source), source)
        waiting += sorted(outside - seen)
        seen |= outside
        if page := files.get_file_from_path(_address(source)):
            page.content_string = markdown
        else:
            level = InclusionLevel.INCLUDED if source == README else InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, _address(source), content=markdown, inclusion=level)
            )
    return files


def _address(path: Path) -> str:
    if path == README:
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix().replace('.', '-')}.md"


def _relinked(markdown: str, source: Path) -> tuple[str, set[Path]]:
    """The text with its links in the site's terms, and their targets outside docs/."""
    outside = set()

    def relink(match: re.Match[str]) -> str:
        if not match[2]:
            return match[0]
        target = ((source if source.is_dir() else source.parent) / match[2]).resolve()
        if not (target.exists() and target.is_relative_to(ROOT)):
            raise PluginError(f"{source} links to {match[2]}, which is not in the repository.")
        if not target.is_relative_to(DOCS):
            outside.add(target)
        return posixpath.relpath(_address(target), posixpath.dirname(_address(source)) or ".")

    return _CODE_OR_LINK.sub(relink, markdown), outside


def _markdown(path: Path) -> str:
    title = f"{_UNSEARCHED}# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        names = sorted(child.name for child in path.iterdir() if child.name[0] not in "._")
        return title + "\n".join(f"- [`{name}`]({name})" for name in names)
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return text
    if path.suffix == ".ipynb":
        return "\n\n".join(block for cell in json.loads(text)["cells"] for block in _cell(cell))
    return title + _fenced(text, "python" if path.suffix == ".py" else "text")


def _cell(cell: dict) -> list[str]:
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        return [source]
    return [_fenced(source, "python"), *map(_output, cell.get("outputs", []))]


def _output(output: dict) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f'<img alt="A plot" src="data:image/png;base64,{"".join(data["image/png"])}">'
    return _fenced("".join(output.get("text") or data.get("text/plain", "")), "text")


def _fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"
