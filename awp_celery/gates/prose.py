"""The parts of a text. Every pattern here takes linear time, whatever the text."""

import re
from collections.abc import Iterator

_FENCE = re.compile(r"[ \t]*+(`{3,}+|~{3,}+)(.*)")
_CODE_SPAN = re.compile(r"`[^`\n]*+`")
_BLANK_LINE = re.compile(r"\n[ \t]*+\n")
_MARKDOWN_HEADING = re.compile(r"^(#{1,6})[ \t]++(.++)", re.MULTILINE)
_LATEX_HEADING = re.compile(r"\\(chapter|(?:sub){0,2}section)\*?\{([^{}\n]++)\}")
_LATEX_LEVELS = ("chapter", "section", "subsection", "subsubsection")


def outside_fences(text: str) -> tuple[str, bool]:
    """The text less its fenced code, and whether the last fence was left open."""
    kept, opened = [], ""
    for line in text.split("\n"):
        fence = _FENCE.match(line)
        if opened:
            if fence and fence[1].startswith(opened) and not fence[2].strip():
                opened = ""
        elif fence and "`" not in fence[2]:
            opened = fence[1]
            kept.append("")
        else:
            kept.append(line)
    return "\n".join(kept), bool(opened)


def without_code(text: str) -> str:
    return _CODE_SPAN.sub("code", outside_fences(text)[0])


def paragraphs(text: str) -> list[str]:
    """Tables are left out: two honest ones may differ in a few cells only."""
    blocks = (block.strip() for block in _BLANK_LINE.split(outside_fences(text)[0]))
    return [block for block in blocks if block and not block.startswith("|")]


def headings(text: str, *, latex: bool = False) -> Iterator[tuple[int, str]]:
    """Level and title."""
    if latex:
        return ((_LATEX_LEVELS.index(found[1]), found[2].strip()) for found in _LATEX_HEADING.finditer(text))
    found_all = _MARKDOWN_HEADING.finditer(outside_fences(text)[0])
    return ((len(found[1]), found[2].rstrip().removesuffix(f" {found[1]}")) for found in found_all)


def quoted(text: str) -> str:
    return f'"{" ".join(text[:200].split())[:80]}"'
