"""The site builds strictly, with its formulas, its search and every public name."""

import html
import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

ROOT = Path(__file__).parent.parent
PINNED = (ROOT / "tests" / "public_names.txt").read_text().splitlines()
NAMES = [line.partition("(")[0].replace("gj", "graal_jax", 1) for line in PINNED]


def build(root, site):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", site]
    return subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)


def read(path):
    return path.read_text(encoding="utf-8")


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", read(page))).split())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    outcome = build(ROOT, folder)
    assert outcome.returncode == 0, outcome.stderr
    return folder


@pytest.mark.long
def test_the_site_is_complete(site):
    # One test, so that parallel workers do not each build the site.
    check_formulas(site)
    check_reference(site)
    check_search(site)
    check_what_lies_outside_docs(site)


def check_formulas(site):
    counts = {}
    for source in (ROOT / "docs").glob("*.md"):
        prose = re.sub(r"```.*?```|`[^`]*`", "", read(source), flags=re.DOTALL)
        page = read(site / f"{source.stem}.html")
        formulas = [*map(ElementTree.fromstring, re.findall(r"<math.*?</math>", page))]
        assert len(formulas) == len(re.findall(r"\$+[^$]+\$+", prose)), source.name
        counts[source.stem] = len(formulas)
    assert all(counts[name] for name in ("guarantee", "methods", "numerics", "theory"))
    assert "<mfrac>" in read(site / "guarantee.html")


def check_reference(site):
    page, text = read(site / "api.html"), words(site / "api.html")
    assert [name for name in NAMES if f'id="{name}"' not in page] == []
    assert "the most evaluations that this call may spend" in text
    # Markdown would take these for a tag, for emphasis and for a quotation.
    assert "<s, y> / <y, y>" in text
    assert "a lower bound on f*, best f* itself" in text
    assert "<blockquote>" not in page


def check_search(site):
    index = json.loads(read(site / "search" / "search_index.json"))
    found = {entry["location"]: entry["text"] for entry in index["docs"]}
    assert "Lemma 2" in found["guarantee.html#the-proof"]
    assert [name for name in NAMES if not found.get(f"api.html#{name}")] == []


def check_what_lies_outside_docs(site):
    assert "no stepsize to tune and no line search" in words(site / "index.html")
    assert 'href="repository/notebooks.html"' in read(site / "index.html")
    notebooks = list((site / "repository" / "notebooks").glob("*.html"))
    assert len(notebooks) == len(list((ROOT / "notebooks").glob("*.ipynb")))
    assert all("data:image/png;base64," in read(page) for page in notebooks)
    for page in site.rglob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]* (src|href)="(https?:)?//', read(page)), page


@pytest.mark.long
@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("[a](nowhere.md)", "nowhere.md"),
        ("[a](../tests/nowhere.py)", "nowhere.py"),
        ("[a](methods.md#nowhere)", "#nowhere"),
        (r"$\nowhere x$", r"\nowhere"),
    ],
)
def test_a_broken_page_fails_the_build(line, complaint, tmp_path):
    copy = tmp_path / "copy"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*cache", ".git", ".venv*", "build"))
    with (copy / "docs" / "theory.md").open("a", encoding="utf-8") as page:
        page.write(f"\n{line}\n")
    outcome = build(copy, tmp_path / "site")
    assert outcome.returncode != 0
    assert complaint in outcome.stderr


def test_a_formula_becomes_the_mathml_that_it_means():
    mathml = runpy.run_path(str(ROOT / "docs" / "hooks" / "formulas.py"))["mathml"]
    tree = ElementTree.fromstring(mathml(r"x_k ≤ \frac{τ}{2} < 1"))
    tags = [node.tag.partition("}")[2] for node in tree[0]]
    assert tags == ["msub", "mo", "mfrac", "mo", "mn"]
    assert "".join(tree.itertext()) == "xk≤τ2<1"
    assert mathml("2 |x|").count('lspace="0" rspace="0"') == 2  # or a bar is spaced like a relation
