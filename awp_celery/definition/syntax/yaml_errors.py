"""Says what a parser's error means to the person who typed the file."""

import re

import yaml

_ODD_SPACE = "[\xa0\u2000-\u200b\u202f\u3000]"
# Text copied from a web page has these where the syntax needs a space.
ODD_INDENT = re.compile(rf" *-?{_ODD_SPACE}")
ODD_SPACE = ("This line has a no-break or wide space where YAML needs a plain one.", "Type the spaces again.")
FENCE = ("This line is a Markdown fence.", "Remove the lines that start with ```.")

_CAUSES = (
    (re.compile(r" *\t"), ("This line is indented with a tab.", "Indent with spaces.")),
    (re.compile(rf"{ODD_INDENT.pattern}|[ -]*[\w.-]+:{_ODD_SPACE}"), ODD_SPACE),
    (re.compile(r"```"), FENCE),
    (re.compile(r"<{7} |={7}$|>{7} "), ("This line marks a merge conflict.", "Resolve the conflict.")),
)


def explain(error: yaml.YAMLError, text: str) -> tuple[int, str, str]:
    """A line, a message and a remedy."""
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, found.start() if found else 0) + 1
        return line, "This line holds a control character.", "Remove it, and save the file as UTF-8 text."
    line = error.problem_mark.line + 1
    lines = text.split("\n", line)[:line]
    # The parser stops at the fault, or at the next line that it cannot join to it.
    filled = [(number, each) for number, each in enumerate(lines, 1) if each.strip(" ")[:1] not in ("", "#")]
    for number, suspect in reversed(filled[-2:]):
        for pattern, told in _CAUSES:
            if pattern.match(suspect):
                return number, *told
    cause = str(error.problem)
    if "escape" in cause or "hexdecimal" in cause or "hexadecimal" in cause:
        return line, "In double quotes, a backslash starts an escape.", "Use single quotes, or `/` in a path."
    if error.context and error.context_mark and error.context_mark.line + 1 != line:
        cause += f", {error.context} that starts on line {error.context_mark.line + 1}"
    remedy = "Check the indentation, and quote text that holds `: ` or starts with a symbol."
    return line, f"This is not valid YAML: {cause}.", remedy
