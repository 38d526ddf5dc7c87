"""The gate `placeholder`, which finds text that stands in for content. A word that is only talked about is none."""

import re
from collections.abc import Iterator

from awp_celery.gates.case import PASS, PROSE, TEXT, Case, Document, Finding, faulty_file, suffix_of
from awp_celery.gates.prose import quoted, without_code
from awp_celery.json_object import Json

# This keeps out phrases such as "TODO list", where the marker is the topic of the text.
_NOT_A_TOPIC = (
    r"(?![ -](?i:lists?|apps?|items?|comments?|markers?|notes?|tags?|entry|entries|manager|tracker)\b)"
)


def _alone(phrases: str) -> str:
    """A pattern for one of the phrases as a whole line, a whole value, or all that a pair of brackets holds."""
    return rf"(?:^|[\[<({{:])[ \t*_\"#-]{{0,8}}(?:{phrases})[ \t*_\".]{{0,8}}(?:$|[\]>)}}])"


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.MULTILINE)


# The plainest marks of unfinished work, which the gate `l0` looks for too.
_UNFINISHED = _any_of(
    rf"\b(?:TODO|TBD|FIXME)\b{_NOT_A_TOPIC}",
    r"\bXXX\b",
    r"(?<![\w?])\?\?\?",
    r"Lorem ipsum",
    r"TITLE GOES HERE",
    _alone("Author Name|to be filled(?: in)?(?: later)?"),
)
# Those, and what is left of a template that was not filled in.
_TEMPLATE = _any_of(
    _UNFINISHED.pattern,
    r"(?i:\blorem ipsum|\btbd\b|\bthis is (?:just )?a placeholder)",
    r"(?i:^[ \t]{0,8}(?:todo|fixme):[ \t]|\[(?:todo|fixme)\](?!\())",
    r"(?i:\bXX(?:\.X{1,2})? ?%|[$€£]XX\b|\b20XX\b)",
    _alone(r"XX|(?i:placeholder(?: text)?|(?:your|insert) [a-z ]{1,30} here|[a-z ]{1,30} goes here)"),
)
_VARIABLE = re.compile(r"\{\{ ?\w{1,40} ?\}\}")
_QUOTED_MARKER = re.compile(r"(?<=\w )[\"'“](?:TODO|TBD|FIXME|XXX)[\"'”]")
_COMMENT = re.compile(r"(?:#|//|/\*|<!--|-- |^[ \t]*+\* ).*+", re.MULTILINE)
_HAS_NO_COMMENTS = (*PROSE, ".json", ".csv", ".tsv")
_SAYS_NOTHING = {"n/a", "todo", "fixme", "xx", "...", "…"}
_TEMPLATE_KEYS = {"your", "field_name", "your_field", "your_key"}
_REMEDY = "Replace it with the real content."


def placeholder(case: Case) -> Finding:
    """Rejects an answer whose result, or any of whose text files, holds a placeholder."""
    if found := _placeholder_in_result(case.result):
        return Finding(f"The result holds the placeholder {quoted(found)}.", _REMEDY)
    text_paths = [path for path in case.output_paths() if suffix_of(path) in TEXT]
    for path in text_paths:
        if found := _placeholder_in_file(case.document(path)):
            return faulty_file(path, f"holds the placeholder {quoted(found)}.", _REMEDY)
    return PASS


def unfinished_fault(document: Document) -> str | None:
    """The narrower, case-sensitive search of the gate `l0`. The fault is worded to follow the file's path."""
    text = _as_prose(document.text) if document.suffix in PROSE else document.text
    found = _UNFINISHED.search(text)
    return f"holds the placeholder {quoted(found[0])}." if found else None


def _placeholder_in_result(result: Json) -> str | None:
    if template_keys := _TEMPLATE_KEYS & result.keys():
        return min(template_keys)
    content = [value for key, value in result.items() if key != "confidence" and not key.startswith("_")]
    values = list(_leaves(content))
    if values and all(map(_says_nothing, values)):
        return str(values[0])
    texts = [value for value in values if isinstance(value, str)]
    for text in texts:
        if found := _placeholder_in_prose(text):
            return found
    return None


def _placeholder_in_file(document: Document) -> str | None:
    text = document.text
    if _says_nothing(text):
        return text
    if document.suffix in PROSE:
        # Double braces are ordinary in LaTeX.
        return _placeholder_in_prose(text, variables=document.suffix != ".tex")
    if document.suffix not in _HAS_NO_COMMENTS:
        text = _COMMENT.sub("", text)
    found = _TEMPLATE.search(text)
    return found[0] if found else None


def _placeholder_in_prose(text: str, *, variables: bool = True) -> str | None:
    """The first placeholder in the text. With `variables`, one such as {{name}} counts too."""
    text = _as_prose(text)
    found = _TEMPLATE.search(text)
    if variables and not found:
        found = _VARIABLE.search(text)
    return found[0] if found else None


def _as_prose(text: str) -> str:
    """The text without its code and its quoted markers, in which a placeholder is only talked about."""
    return _QUOTED_MARKER.sub("word", without_code(text))


def _says_nothing(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() in _SAYS_NOTHING


def _leaves(pending: list[object]) -> Iterator[object]:
    """The plain values in these JSON values, however deeply they are nested. This empties the list."""
    while pending:
        value = pending.pop()
        if isinstance(value, dict):
            pending.extend(value.values())
        elif isinstance(value, list):
            pending.extend(value)
        else:
            yield value
