"""Reads the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.md")])
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    """`page` is a path, or a name in docs/."""
    found = FENCED.findall((ROOT / "docs" / page).read_text())
    return [text for named, text in found if named == language]


def name_of(page):
    return str(page.relative_to(ROOT))
