"""Takes a delegate's result apart into what it states, leaving out what it says about its own run.

A statement is a sentence, an item of a list, or a row: the short fields of one object, taken together.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from awp_celery.engine.delegation.memory.digests import SUMMARY_FIELDS
from awp_celery.json_object import Json
from awp_celery.runlog.values import as_text, is_number
from awp_celery.words import sentences, words

# A field with a text no longer than this is a cell of its object's row.
_CELL_CHARS = 40
# What is nested deeper is read as plain text.
_MOST_DEPTH = 20
# With no more confidence than this, an error in a result is the delegate's own, and not one that it has found.
_LOW_CONFIDENCE = 0.3
# The commonest endings of English and Russian words, which a rewording changes.
_ENDING = re.compile(r"(?<=\w{3})(?:ing|ed|es|e|(?<!s)s|[аеиоуыэюяйь]{1,2})$")
_DOUBLED_LAST_LETTER = re.compile(r"([a-z])\1$")

# The runtime's own fields. Search engines give each document under `_source`.
_RUNTIME_FIELD = re.compile(r"_(?!source$).*|history_summary")
# These are bookkeeping only with a short value. A list of "attempts" or a "counter" to an argument is a finding.
_BOOKKEEPING_CELL = re.compile(
    r"confidence|timestamp|ts|(?:generated|checked|updated|finished)_at|elapsed(?:_\w+)?|counter"
    r"|(?:attempt|iteration|round|turn|try)(?:_(?:n|no|number|count))?|attempts|tries|retry|retries|retry_count"
    r"|worker|(?:worker|agent|run|request|trace)_id|iterations_completed|tokens_used|time_spent",
    re.IGNORECASE,
)
_COUNTED = (
    "attempts?|try|tries|retry|retries|rounds?|turns?|iterations?|versuch|runde|tentative|essai|intento"
    "|попытка|раунд|итерация|محاولة|المحاولة"
)
_BOOKKEEPING_TEXT = re.compile(
    "|".join(
        [
            rf"\b(?:{_COUNTED})[ :#№]{{1,3}}\d+(?:(?: of |/)\d+)?",
            # With a colon these are measurements, as in "Tests run: 12".
            r"\b(?:pass|run)[ #]{1,2}\d+(?:(?: of |/)\d+)?",
            r"\b\d+(?:st|nd|rd|th)? (?:attempts?|try|tries|retry|retries)\b",
            r"\b\d+(?:-\w{1,2} попытка|\. versuch|번째 시도|차 시도)",
            r"(?:尝试|嘗試|重试|試行|リトライ|시도)[ :#\uff1a]{0,2}\d+",
            r"第 ?[\d一二三四五六七八九十]{1,9} ?[次轮](?:尝试)?|(?<!\d)\d{1,9} ?回目",
            r"(?:\bconfidence|\bуверенность|置信度)(?: is| of)?[ :=]{0,3}[\d.]+%?",
            # A date alone is data. So is a time of day without seconds, and a duration such as "in 2:01:09".
            r"(?<!\d)(?<!\bin )(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?|\d\d?:\d\d:\d\d)"
            r"(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?",
            r"\b(?:as of|checked at) \d\d?:\d\d",
            r"\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\b",
        ]
    ),
    re.IGNORECASE,
)
# Only a sentence with one of these can hold such text.
_NUMERAL = re.compile(r"[\d第]")
_ERROR_TEXT = re.compile(r"\s*(?:[\w.]*(?:Error|Exception)|error|ERROR|Ошибка|错误)[:\uff1a]|\s*Traceback \(")

# Words that a rewording adds and drops freely. In a language that is not here, a rewording passes for new more often.
_FILLER_TEXT = """
    an the and or but so of in on at to for from by with as during is are was were be been being has have had do does
    did it its this that these those there here i we they our my which also still yet again far now each per very just
    noted found indeed der die das den dem ein eine und ist sind im noch le la les un une et est de du el los y es en
    и в на по это еще уже في من على
"""
_FILLERS = frozenset(words(_FILLER_TEXT))
_UNSPACED_FILLERS = re.compile("仍然|依然|还是|目前|非常|[很的了]")
_MINUS_SIGN = re.compile(r"(?<![^\s(=:])[-\u2212](?=\d)")
_CAPITALISED = re.compile(r"(?<=[^\s.:] )[^\W\d_a-z]\w+")


@dataclass(frozen=True, slots=True, eq=False)
class Statement:
    # The stems of its telling words, in order, and the same as a set.
    terms: tuple[str, ...]
    vocabulary: frozenset[str]
    # The terms that are numbers or names, one of which is enough to make it another statement.
    particulars: frozenset[str]


class Passage(NamedTuple):
    """The text of one statement."""

    # The names of the fields that lead to it.
    label: str
    text: str


def passages_in(result: Json, author: str) -> list[Passage]:
    """What the result of the delegate named `author` states, each passage once."""
    signature = _signature_of(author)
    passages = []
    for label, text in _texts_in(result, "", depth=0, skips_errors=is_doubtful(result)):
        for sentence in sentences(signature.sub(" ", text)):
            may_count = _NUMERAL.search(sentence)
            passages.append(Passage(label, _BOOKKEEPING_TEXT.sub(" ", sentence) if may_count else sentence))
    return list(dict.fromkeys(passages))


def is_doubtful(result: Json) -> bool:
    """Whether the delegate has too little confidence in the result for an error in it to be a finding."""
    return bool(result.get("confidence", 0) <= _LOW_CONFIDENCE)


def statements_of(passages: Iterable[Passage]) -> list[Statement]:
    """The statements of those passages that have a telling word."""
    read = (_statement(label, text) for label, text in passages)
    return [statement for statement in read if statement]


def _signature_of(author: str) -> re.Pattern[str]:
    """Matches a delegate's name where it stands for the delegate. A plain word, such as `oslo`, may be its topic."""
    name = re.escape(author)
    is_plain = author.isalpha() or author.isdigit()
    title = "(?:[Ww]orker|[Aa]gent) "
    pattern = f"{title}{name}" if is_plain else f"(?:{title})?{name}"
    return re.compile(rf"(?<![A-Za-z0-9]){pattern}(?![A-Za-z0-9])")


def _texts_in(value: object, label: str, depth: int, *, skips_errors: bool) -> Iterator[tuple[str, str]]:
    """Each text in the value, with the names of the fields that lead to it."""
    if depth > _MOST_DEPTH:
        yield label, as_text(value)
    elif isinstance(value, list):
        for item in value:
            yield from _texts_in(item, label, depth + 1, skips_errors=skips_errors)
    elif isinstance(value, dict):
        cells = []
        for name, item in sorted(value.items()):
            if not _is_finding(name, item, skips_errors=skips_errors):
                continue
            heading = "" if name in SUMMARY_FIELDS else name
            if _is_cell(item) and heading:
                cells.append(f"{heading} {as_text(item)}")
            else:
                yield from _texts_in(item, f"{label} {heading}", depth + 1, skips_errors=skips_errors)
        yield label, ", ".join(cells)
    elif _is_finding("", value, skips_errors=skips_errors):
        yield label, as_text(value)


def is_bookkeeping(field: str, value: object) -> bool:
    """Whether this field is about the delegate's run, and not about its task."""
    if _RUNTIME_FIELD.fullmatch(field):
        return True
    return _is_cell(value) and bool(_BOOKKEEPING_CELL.fullmatch(field))


def _is_finding(name: str, value: object, *, skips_errors: bool) -> bool:
    if value is None or value == "" or is_bookkeeping(name, value):
        return False
    if name == "error":
        return is_number(value)  # It is a measurement.
    return not (skips_errors and isinstance(value, str) and _ERROR_TEXT.match(value))


def _is_cell(value: object) -> bool:
    if isinstance(value, str):
        return len(value) <= _CELL_CHARS
    return not isinstance(value, list | dict)


def _statement(label: str, sentence: str) -> Statement | None:
    own_terms = _terms_of(sentence)
    if not own_terms:
        return None
    terms = (*_terms_of(label), *own_terms)
    names = [word for word in _CAPITALISED.findall(sentence) if word[0].isupper()]
    particulars = frozenset([*filter(is_figure, terms), *_terms_of(" ".join(names))])
    return Statement(terms, frozenset(terms), particulars)


def is_figure(term: str) -> bool:
    return any(map(str.isdigit, term))


def _terms_of(text: str) -> list[str]:
    signed = _MINUS_SIGN.sub("minus", text)
    found = words(_UNSPACED_FILLERS.sub("", signed))
    # A last word is no article: it is a name, as in "plan A".
    return [_stem(word) for at, word in enumerate(found, 1) if not _is_filler(word, is_last=at == len(found))]


def _is_filler(word: str, *, is_last: bool) -> bool:
    return word in _FILLERS or (word == "a" and not is_last)


def _stem(word: str) -> str:
    if is_figure(word):
        return word
    return _DOUBLED_LAST_LETTER.sub(r"\1", _ENDING.sub("", word))
