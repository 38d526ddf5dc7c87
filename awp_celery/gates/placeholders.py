"""Finds text that stands in for content. A word that is only talked about is no placeholder."""

import re
from collections.abc import Iterator
from typing import Any

from awp_celery.gates.case import PASS, PROSE, TEXT, Case, Document, Finding, suffix_of
from awp_celery.gates.prose import quoted, without_code
from awp_celery.json_object import Json

_TOPIC = r"(?![ -](?i:lists?|apps?|items?|comments?|markers?|notes?|tags?|entry|entries|manager|tracker)\b)"


def _alone(phrases: str) -> str:
    """As a whole line, a whole value, or all that a pair of brackets holds."""
    return rf"(?:^|[\[<({{:])[ \t*_\"#-]{{0,8}}(?:{phrases})[ \t*_\".]{{0,8}}(?:$|[\]>)}}])"


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.MULTILINE)


_UNFINISHED = _any_of(
    rf"\b(?:TODO|TBD|FIXME)\b{_TOPIC}",
    r"\bXXX\b",
    r"(?<![\w?])\?\?\?",
    r"Lorem ipsum",
    r"TITLE GOES HERE",
    _alone("Author Name|to be filled(?: in)?(?: later)?"),
)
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


def unfinished(document: Document) -> str | None:
    """L0's narrower, case-sensitive search."""
    text = _as_prose(document.text) if document.suffix in PROSE else document.text
    found = _UNFINISHED.search(text)
    return f"holds the placeholder {quoted(found[0])}." if found else None


def placeholder(case: Case) -> Finding:
    if found := _in_result(case.result):
        return Finding(f"The result holds the placeholder {quoted(found)}.", _REMEDY)
    for path in case.output_paths():
        if suffix_of(path) in TEXT and (found := _in_file(case.document(path))):
            reason = f"{path} holds the placeholder {quoted(found)}."
            return Finding(reason, _REMEDY, details={"violating_path": path})
    return PASS


def _in_result(result: Json) -> str | None:
    if keys := sorted(_TEMPLATE_KEYS & result.keys()):
        return keys[0]
    values = list(_leaves([value for key, value in result.items() if key != "confidence" and key[:1] != "_"]))
    if values and all(map(_says_nothing, values)):
        return str(values[0])
    return next(filter(None, (_in_prose(value) for value in values if isinstance(value, str))), None)


def _in_file(document: Document) -> str | None:
    text = document.text
    if _says_nothing(text):
        return text
    if document.suffix in PROSE:
        return _in_prose(text, variables=document.suffix != ".tex")
    found = _TEMPLATE.search(text if document.suffix in _HAS_NO_COMMENTS else _COMMENT.sub("", text))
    return found[0] if found else None


def _in_prose(text: str, *, variables: bool = True) -> str | None:
    text = _as_prose(text)
    found = _TEMPLATE.search(text) or (_VARIABLE.search(text) if variables else None)
    return found[0] if found else None


def _as_prose(text: str) -> str:
    return _QUOTED_MARKER.sub("word", without_code(text))


def _says_nothing(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() in _SAYS_NOTHING


def _leaves(pending: list[Any]) -> Iterator[Any]:
    while pending:
        value = pending.pop()
        if isinstance(value, dict | list):
            pending.extend(value.values() if isinstance(value, dict) else value)
        else:
            yield value
