"""Turns TeX between dollars into MathML, so that formulas need no script and no network.

Pages write symbols such as ≤ and τ in Unicode, also in formulas, to stay readable as plain text.
"""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

# A browser spaces and slants a symbol by its tag, and the converter takes Unicode for letters.
_RETAGGED = {
    r"<mi>([≤≥≠≈→∈·:<>]|&lt;|&gt;)</mi>": r"<mo>\1</mo>",
    r"<mi>([∇Γ])</mi>": r'<mi mathvariant="normal">\1</mi>',
    r"<mo>([a-z]{2,})</mo>": r"<mi>\1</mi>",
    r"<mo>(\*|&#x0002A;)</mo>": "<mo>&#x2217;</mo>",
    r'<mo stretchy="true">': r'<mo stretchy="false">',
    r'<mo stretchy="false">(&#x0007C;)</mo>': r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>',
}


def mathml(tex: str, display: str = "inline") -> str:
    converted = convert(tex, display=display)
    if "\\" in converted:
        raise PluginError(f"The formula ${tex}$ has a command that latex2mathml does not know.")
    for pattern, replacement in _RETAGGED.items():
        converted = re.sub(pattern, replacement, converted)
    return converted


def on_page_content(content: str, **_: object) -> str:
    def rendered(match: re.Match[str]) -> str:
        tag, tex = match[1], html.unescape(match[2]).strip()
        if tag == "span":
            return mathml(tex)
        return f'<p style="overflow: auto hidden">{mathml(tex, "block")}</p>'

    return _FORMULA.sub(rendered, content)
