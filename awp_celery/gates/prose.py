"""Splits Markdown and LaTeX into their parts. Every pattern here takes linear time, whatever the text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_FENCE = re.compile(r"[ \t]*+(?P<marks>`{3,}+|~{3,}+)(?P<rest>.*)")
_CODE_SPAN = re.compile(r"``[^`\n]++``|`[^`\n]*+`")
# Indented lines that a colon introduces, as Markdown and reStructuredText show code. In a list they are prose.
_INDENTED_CODE = re.compile(
    r"^(?P<lead>[^\W\d].*+(?<=:)\n)(?P<code>(?:\n++(?: {4}|\t)(?![-*+] ).*+)++)", re.MULTILINE
)
_BLANK_LINE = re.compile(r"\n[ \t]*+\n")
_MARKDOWN_HEADING = re.compile(r"^(#{1,6})[ \t]++(.++)", re.MULTILINE)
_UNDERLINE = re.compile(r"([=~^*+-])\1{2,}+[ \t]*+")
_LATEX_HEADING = re.compile(r"\\(chapter|(?:sub){0,2}section)\*?\{([^{}\n]++)\}")
_LATEX_LEVELS = ("chapter", "section", "subsection", "subsubsection")
_QUOTED_CHARS = 80
# How much of a text is looked at to fill a quotation, once its white space is squeezed.
_QUOTED_FROM_CHARS = 200


class Heading(NamedTuple):
    # A subsection has a higher level than its section.
    level: int
    title: str
    line: int


def _split_fences(text: str) -> tuple[str, int | None]:
    """The text with its fenced code made blank lines, and the line of a fence that was left open."""
    kept = []
    open_fence = ""
    opened_in = 0
    for number, line in enumerate(text.split("\n"), 1):
        fence = _FENCE.match(line)
        if open_fence:
            closes = fence and fence["marks"].startswith(open_fence) and not fence["rest"].strip()
            if closes:
                open_fence = ""
            kept.append("")
        elif fence and "`" not in fence["rest"]:
            open_fence = fence["marks"]
            opened_in = number
            kept.append("")
        else:
            kept.append(line)
    return "\n".join(kept), opened_in if open_fence else None


def _outside_fences(text: str) -> str:
    outside, _ = _split_fences(text)
    return outside


def line_of_open_fence(text: str) -> int | None:
    _, line = _split_fences(text)
    return line


def without_code(text: str) -> str:
    """The text less its blocks of code, and with a plain word for each span of inline code. Lines keep their
    numbers.
    """
    outside = _INDENTED_CODE.sub(
        lambda block: block["lead"] + "\n" * block["code"].count("\n"), _outside_fences(text)
    )
    return _CODE_SPAN.sub("code", outside)


def paragraphs(text: str) -> list[str]:
    """The paragraphs outside code. Tables are left out, since two honest ones may differ in a few cells only."""
    blocks = (block.strip() for block in _BLANK_LINE.split(_outside_fences(text)))
    return [block for block in blocks if block and not block.startswith("|")]


def sections(text: str) -> Iterator[str]:
    """The text between one heading and the next, outside code. A heading has `#` before it or a line under it."""
    lines: list[str] = []
    for line in _outside_fences(text).split("\n"):
        if _MARKDOWN_HEADING.match(line) or _UNDERLINE.fullmatch(line) or _LATEX_HEADING.match(line):
            yield "\n".join(lines)
            lines = []
        else:
            lines.append(line)
    yield "\n".join(lines)


def headings(text: str, *, latex: bool = False) -> Iterator[Heading]:
    for number, line in enumerate((text if latex else _outside_fences(text)).split("\n"), 1):
        if latex:
            for command, title in _LATEX_HEADING.findall(line):
                yield Heading(_LATEX_LEVELS.index(command), title.strip(), number)
        elif found := _MARKDOWN_HEADING.match(line):
            marks, title = found.groups()
            yield Heading(len(marks), title.rstrip().removesuffix(f" {marks}"), number)


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, max(0, offset)) + 1


def cite_line(text: str, number: int) -> str:
    """A line's number and its text, with which a fault ends."""
    lines = text.split("\n")
    number = min(number, len(lines))
    return f"Line {number}: {quoted(lines[number - 1].strip())}."


def quoted(text: str) -> str:
    """The start of a text, on one line and in quotation marks."""
    squeezed = " ".join(text[:_QUOTED_FROM_CHARS].split())
    return f'"{squeezed[:_QUOTED_CHARS]}"'
