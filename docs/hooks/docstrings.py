"""Docstrings are plain text, written for `help()`. This keeps Markdown from misreading them."""

import re
import textwrap

import griffe


def as_markdown(docstring: str) -> str:
    # Griffe gives "Example:" no special meaning, so its prompts would become quotations.
    docstring = re.sub(r"^Example:$", "Examples:", docstring, flags=re.MULTILINE)
    return "\n\n".join(map(_paragraph, docstring.split("\n\n")))


def _paragraph(text: str) -> str:
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if text.startswith("    "):
        return f"```text\n{textwrap.dedent(text)}\n```"
    if ">>>" in text:
        return text
    # Outside backticks, f* is no emphasis and <g, x> is no tag.
    entities = {"*": "&#42;", "<": "&lt;"}
    return re.sub(r"`[^`]*`|[*<]", lambda match: entities.get(match[0], match[0]), text)


class PlainText(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)
