"""Splits Markdown and LaTeX into their parts. Every pattern here takes linear time, whatever the text."""

import re
from collections.abc import Iterator

_FENCE = re.compile(r"[ \t]*+(?P<marks>`{3,}+|~{3,}+)(?P<rest>.*)")
_CODE_SPAN = re.compile(r"`[^`\n]*+`")
_BLANK_LINE = re.compile(r"\n[ \t]*+\n")
_MARKDOWN_HEADING = re.compile(r"^(#{1,6})[ \t]++(.++)", re.MULTILINE)
_LATEX_HEADING = re.compile(r"\\(chapter|(?:sub){0,2}section)\*?\{([^{}\n]++)\}")
_LATEX_LEVELS = ("chapter", "section", "subsection", "subsubsection")
_QUOTED_CHARS = 80
# How much of a text is looked at to fill a quotation, once its white space is squeezed.
_QUOTED_FROM_CHARS = 200


def _split_fences(text: str) -> tuple[str, bool]:
    """The text less its fenced code, and whether the last fence was left open."""
    kept = []
    open_fence = ""
    for line in text.split("\n"):
        fence = _FENCE.match(line)
        if open_fence:
            closes = fence and fence["marks"].startswith(open_fence) and not fence["rest"].strip()
            if closes:
                open_fence = ""
        elif fence and "`" not in fence["rest"]:
            open_fence = fence["marks"]
            kept.append("")
        else:
            kept.append(line)
    return "\n".join(kept), bool(open_fence)


def _outside_fences(text: str) -> str:
    outside, _ = _split_fences(text)
    return outside


def has_open_fence(text: str) -> bool:
    _, is_open = _split_fences(text)
    return is_open


def without_code(text: str) -> str:
    """The text less its fenced code, and with a plain word for each span of inline code."""
    return _CODE_SPAN.sub("code", _outside_fences(text))


def paragraphs(text: str) -> list[str]:
    """The paragraphs outside code. Tables are left out, since two honest ones may differ in a few cells only."""
    blocks = (block.strip() for block in _BLANK_LINE.split(_outside_fences(text)))
    return [block for block in blocks if block and not block.startswith("|")]


def headings(text: str, *, latex: bool = False) -> Iterator[tuple[int, str]]:
    """The level and the title of each heading. A subsection has a higher level than its section."""
    if latex:
        for command, title in _LATEX_HEADING.findall(text):
            yield _LATEX_LEVELS.index(command), title.strip()
    else:
        for marks, title in _MARKDOWN_HEADING.findall(_outside_fences(text)):
            yield len(marks), title.rstrip().removesuffix(f" {marks}")


def quoted(text: str) -> str:
    """The start of a text, on one line and in quotation marks."""
    squeezed = " ".join(text[:_QUOTED_FROM_CHARS].split())
    return f'"{squeezed[:_QUOTED_CHARS]}"'
