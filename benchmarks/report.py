"""Writes tables into docs/benchmarks.md, between `<!-- name -->` and `<!-- /name -->`."""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--libsvm", metavar="FOLDER", help="a folder of LIBSVM data files")
    return options


def table(header, rows):
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(*packages):
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores of {processor}; Python {platform.python_version()}, {versions}."


def _around(name):
    """The page up to and with the opening marker, what is between the markers, and the rest."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = PAGE.read_text().split(opening)
    between, after = rest.split(closing)
    return before + opening, between, closing + after


def write(name, text):
    before, _, after = _around(name)
    PAGE.write_text(f"{before}\n{text}\n{after}")


def publish(name, text):
    print(f"\n{text}\n", flush=True)
    write(name, text)


def write_rows(name, header, rows):
    """Replace the rows that have the same first cell as one of `rows`, and keep the others."""
    lines = [line[2:-2].split(" | ") for line in _around(name)[1].strip().splitlines()]
    kept = lines[2:] if lines[:1] == [list(header)] else []
    renewed = {row[0] for row in rows}
    merged = [
        row
        for key in dict.fromkeys(row[0] for row in (*kept, *rows))
        for row in (rows if key in renewed else kept)
        if row[0] == key
    ]
    write(name, table(header, merged))
