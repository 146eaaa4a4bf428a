"""public_names.txt pins each public name, and each function's signature.

Add a line there for a new name, or extend one by an argument that has a default. Any other change
needs an upgrade step in CHANGELOG.md. `python tests/test_public_names.py` prints today's list.
"""

import inspect
import re
from pathlib import Path

import graal_jax as gj


def public_names(module=gj):
    for name in sorted(module.__all__):
        member, call = getattr(module, name), ""
        if inspect.ismodule(member):
            yield from public_names(member)
            continue
        if callable(member) and not inspect.isclass(member):
            plain = [
                p.replace(annotation=p.empty) for p in inspect.signature(member).parameters.values()
            ]
            call = re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(plain)))
        yield f"{module.__name__.replace('graal_jax', 'gj')}.{name}{call}"


def test_the_public_names_and_signatures_are_those_pinned():
    pinned = Path(__file__).with_name("public_names.txt").read_text().splitlines()
    assert set(public_names()) == set(pinned)


if __name__ == "__main__":
    print(*public_names(), sep="\n")
