"""Checks code and data with a real parser, and tells a fault that is certain from a parser's doubt.

A parser may be older than the code, and a template is not meant to parse until it is filled in. Those leave a note.
"""

import ast
import posixpath
import re
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from awp_celery.gates import formats
from awp_celery.gates.case import Document, Fault
from awp_celery.gates.prose import cite_line, line_at

if TYPE_CHECKING:
    from tree_sitter import Node

JAVASCRIPT = (".js", ".mjs", ".cjs", ".jsx")
# By suffix: the language, and the module and function of its tree-sitter grammar.
_GRAMMARS = {
    **dict.fromkeys(JAVASCRIPT, ("JavaScript", "tree_sitter_javascript", "language")),
    ".ts": ("TypeScript", "tree_sitter_typescript", "language_typescript"),
    ".tsx": ("TypeScript", "tree_sitter_typescript", "language_tsx"),
    ".go": ("Go", "tree_sitter_go", "language"),
    ".rs": ("Rust", "tree_sitter_rust", "language"),
    ".java": ("Java", "tree_sitter_java", "language"),
}
_TEMPLATE = re.compile(r"\{%|<%|\{\{[-#]? ?[\w.$]++[^{}:\n]{0,80}\}\}|@[A-Z_]{3,40}@")
# What Python 3.12 and later added: type statements and parameters, freer f-strings, t-strings, and so on.
_NEWER_PYTHON = re.compile(
    r"^\s*+(?:type \w++ ?[=\[]|(?:async def|def|class) \w++\[|except\*? [\w.]++, [\w., ]++:|lazy (?:import|from) )"
    r"""|\b(?:r?t|tr)["']|\b(?:r?f|fr)["'][^{]{0,200}\{\s*+$"""
)
_NEWER_JAVASCRIPT = re.compile(r"\b(?:import (?:defer|source)|using|accessor) [\w*#]|\b(?:assert|with) ?\{")
_JSON_WITH_COMMENTS = ("tsconfig", "jsconfig", "devcontainer", ".eslintrc")
# Comments, and leading lines that have no delimiter or are set off by a blank line.
_AROUND_A_TABLE = re.compile(r"\A(?:[^,;\t|\n]*+\n|.++\n\n){1,10}|^#.*+|\n\n.++\Z", re.MULTILINE)
# Strings and comments. Each closer is optional, so that an opener without one is not searched from again and again.
_NOT_CODE = re.compile(
    r"""\\.|"(?:[^"\\\n]|\\.)*+"?|'(?:[^'\\\n]|\\.)*+'?|`[^`]*+`?|/\*(?:[^*]|\*(?!/))*+|(?://|-- ).*+"""
)


def fault_in(document: Document) -> Fault | None:
    """What the parser for the file's suffix finds. The suffix is one of `PARSED`."""
    return _PARSERS[document.suffix](document)


def uneven_brackets(text: str) -> str | None:
    for opener, closer in ("{}", "[]", "()"):
        opened = text.count(opener)
        closed = text.count(closer)
        if opened != closed:
            return f'has {opened} "{opener}" and {closed} "{closer}".'
    return None


def uneven_brackets_in_code(source: str) -> str | None:
    """A rough count, outside what looks like strings and comments. Alone it proves nothing."""
    return uneven_brackets(_NOT_CODE.sub("", source))


def _python(document: Document) -> Fault | None:
    source = document.text
    try:
        with warnings.catch_warnings(action="ignore"):
            ast.parse(source)
    except SyntaxError as error:
        said = f"is not valid Python: {error.msg}. {cite_line(source, error.lineno or 1)}"
        line = error.text or ""
        # A file that ends in the middle of such a line was cut short, in any version.
        goes_on = source.endswith("\n") or (error.lineno or 1) <= source.count("\n")
        may_be_newer = goes_on and (error.msg.startswith("f-string") or _NEWER_PYTHON.search(line))
        return _doubt(said) if may_be_newer or _is_template_line(line) else Fault(said)
    except ValueError as error:
        return Fault(f"is not valid Python: {error}.")
    return None


def _is_template_line(line: str) -> bool:
    return bool(_TEMPLATE.search(line))


def json_fault(document: Document) -> Fault | None:
    said = formats.json_fault(document.text)
    if not said:
        return None
    allows_comments = posixpath.basename(document.path).startswith(_JSON_WITH_COMMENTS)
    is_whole = not uneven_brackets_in_code(document.text)
    is_template = _TEMPLATE.search(_NOT_CODE.sub("", document.text))
    return _doubt(said) if is_whole and (allows_comments or is_template) else Fault(said)


def _yaml(document: Document) -> Fault | None:
    said = formats.yaml_fault(document.text)
    if not said:
        return None
    # GitHub's ${{ … }} is plain YAML, and no template.
    return _doubt(said) if _TEMPLATE.search(document.text.replace("${{", "")) else Fault(said)


def _table(document: Document) -> Fault | None:
    delimiter = "\t" if document.suffix == ".tsv" else ","
    said = formats.table_fault(document.text, delimiter)
    if not said:
        return None
    # TSV has no agreed quoting. A table may have a title or comments above it, and a remark below.
    rows = _AROUND_A_TABLE.sub("", document.text.strip())
    is_framed = "\n" in rows.strip() and not formats.table_fault(rows, delimiter)
    return Fault(said, rejects=not is_framed and document.suffix == ".csv")


def _data(check: Callable[[str], str | None], document: Document) -> Fault | None:
    said = check(document.text)
    if not said:
        return None
    return _doubt(said) if _TEMPLATE.search(document.text) else Fault(said)


def _by_grammar(document: Document) -> Fault | None:
    source = document.text
    # To a JavaScript parser a fence is three template strings, and no error.
    if source.lstrip().startswith("```"):
        number = line_at(source, source.index("```"))
        return Fault(f"is wrapped in a Markdown fence. {cite_line(source, number)}")
    root = _parse(document.suffix, source)
    if not root.has_error:
        return None
    is_javascript = document.suffix in JAVASCRIPT
    if is_javascript and not _parse(".tsx", source).has_error:  # It has types, as Flow allows.
        return None
    error = _first_error(root)
    row = error.start_point[0]
    line = source.split("\n")[row]
    problem = f'"{error.type}" is missing' if error.is_missing else "it cannot be parsed"
    said = f"is not valid {_GRAMMARS[document.suffix][0]}: {problem}. {cite_line(source, row + 1)}"
    if _is_template_line(line):
        return _doubt(said)
    # No new syntax leaves a bracket open, or a file in the middle of a statement.
    if uneven_brackets_in_code(source) or _breaks_off(root, source):
        return Fault(said)
    # Only JavaScript's grammar is whole enough for its word to be taken.
    is_certain = is_javascript and not _NEWER_JAVASCRIPT.search(line) and "@flow" not in source
    return Fault(said) if is_certain else _doubt(said)


def _parse(suffix: str, source: str) -> "Node":
    # These are imported late, since most runs deliver no such code.
    from tree_sitter import Language, Parser

    _, module, function = _GRAMMARS[suffix]
    grammar = getattr(import_module(module), function)()
    return Parser(Language(grammar)).parse(source.encode(errors="replace")).root_node


def _first_error(node: "Node") -> "Node":
    while faulty := next((child for child in node.children if child.has_error), None):
        node = faulty
    return node


def _breaks_off(root: "Node", source: str) -> bool:
    """Whether the last statement is faulty, and lacks the mark that would end it."""
    last = root.children[-1] if root.children else root
    return (root.is_error or last.has_error) and not source.rstrip().endswith((";", "}", "*/"))


def _doubt(said: str) -> Fault:
    return Fault(f"{said} It may be a template, or syntax that the parser does not know.", rejects=False)


_PARSERS: dict[str, Callable[[Document], Fault | None]] = {
    ".py": _python,
    ".json": json_fault,
    ".ipynb": json_fault,
    ".jsonl": partial(_data, formats.json_lines_fault),
    ".toml": partial(_data, formats.toml_fault),
    ".xml": partial(_data, formats.xml_fault),
    ".svg": partial(_data, formats.xml_fault),
    ".csv": _table,
    ".tsv": _table,
    ".yaml": _yaml,
    ".yml": _yaml,
    **dict.fromkeys(_GRAMMARS, _by_grammar),
}
PARSED = tuple(_PARSERS)
