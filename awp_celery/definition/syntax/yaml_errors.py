"""Says what a parser's error means to the person who typed the file."""

import re

import yaml

_ODD_SPACE = "[\xa0\u2000-\u200b\u202f\u3000]"
# Text copied from a web page has these where the syntax needs a space.
ODD_INDENT = re.compile(rf" *-?{_ODD_SPACE}")
ODD_SPACE = ("This line has a no-break or wide space where YAML needs a plain one.", "Type the spaces again.")
FENCE = ("This line is a Markdown fence.", "Remove the lines that start with ```.")

# Common mistakes: a pattern for the start of the line, and the message and remedy for it.
_CAUSES = (
    (re.compile(r" *\t"), ("This line is indented with a tab.", "Indent with spaces.")),
    (re.compile(rf"{ODD_INDENT.pattern}|[ -]*[\w.-]+:{_ODD_SPACE}"), ODD_SPACE),
    (re.compile(r"```"), FENCE),
    (re.compile(r"<{7} |={7}$|>{7} "), ("This line marks a merge conflict.", "Resolve the conflict.")),
)


def explain(error: yaml.YAMLError, text: str) -> tuple[int, str, str]:
    """The line, the message and the remedy for an error that the parser raised on this text."""
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        line = _line_of_control_character(text)
        return line, "This line holds a control character.", "Remove it, and save the file as UTF-8 text."
    line = error.problem_mark.line + 1
    if mistake := _common_mistake(text, line):
        return mistake
    cause = str(error.problem)
    # libyaml spells it "hexdecimal".
    if "escape" in cause or "hexdecimal" in cause or "hexadecimal" in cause:
        return line, "In double quotes, a backslash starts an escape.", "Use single quotes, or `/` in a path."
    if error.context and error.context_mark:
        context_line = error.context_mark.line + 1
        if context_line != line:
            cause += f", {error.context} that starts on line {context_line}"
    remedy = "Check the indentation, and quote text that holds `: ` or starts with a symbol."
    return line, f"This is not valid YAML: {cause}.", remedy


def _line_of_control_character(text: str) -> int:
    found = yaml.reader.Reader.NON_PRINTABLE.search(text)
    position = found.start() if found else 0
    return text.count("\n", 0, position) + 1


def _common_mistake(text: str, stopped_at: int) -> tuple[int, str, str] | None:
    """The line, message and remedy of a common mistake, if there is one where the parser stopped."""
    lines = text.split("\n", stopped_at)[:stopped_at]
    filled = [(number, line) for number, line in enumerate(lines, 1) if _has_content(line)]
    # The parser stops at the fault, or at the next line that it cannot join to it.
    for number, suspect in reversed(filled[-2:]):
        for pattern, (message, remedy) in _CAUSES:
            if pattern.match(suspect):
                return number, message, remedy
    return None


def _has_content(line: str) -> bool:
    content = line.strip(" ")
    return bool(content) and not content.startswith("#")
