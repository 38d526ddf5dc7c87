"""The architecture page's tour of one node names functions and classes that exist."""

import ast
import re

from tests.docs.pages import ROOT

STOP = re.compile(r"^\| \d+ \| `(\S+\.py)` \| `([\w.]+)` \|", re.MULTILINE)


def defines(node, dotted_name):
    name, _, inner = dotted_name.partition(".")
    found = [each for each in node.body if getattr(each, "name", None) == name]
    return bool(found) and (not inner or defines(found[0], inner))


def test_each_stop_is_in_the_file_that_the_tour_names():
    stops = STOP.findall((ROOT / "docs/explanation/how-it-works.md").read_text())

    assert len(stops) > 10
    assert [name for path, name in stops if not defines(ast.parse((ROOT / path).read_text()), name)] == []


def test_each_package_opens_with_how_it_works():
    openings = {
        str(path.parent.relative_to(ROOT)): ast.get_docstring(ast.parse(path.read_text())) or ""
        for path in (ROOT / "awp_celery").rglob("__init__.py")
    }

    assert [package for package, text in openings.items() if not 10 <= len(text.splitlines()) <= 30] == []
