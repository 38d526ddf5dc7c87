"""Reads the manual."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*.md")])
HANDWRITTEN = [page for page in PAGES if not page.read_text().startswith("<!--")]
TYPED_PAGES = [
    ROOT / "README.md",
    *sorted([*ROOT.glob("docs/tutorial/*.md"), *ROOT.glob("docs/how-to/*.md")]),
]
FENCED = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    # The name of the file that the reader is to save it as, if any.
    title: str
    text: str


def fenced(text):
    return [Block(*found) for found in FENCED.findall(text)]


def blocks(page, language):
    """`page` is a path, or a name in docs/."""
    return [block.text for block in fenced((ROOT / "docs" / page).read_text()) if block.language == language]


def name_of(page):
    return str(page.relative_to(ROOT))
