"""The first gate: six checks of each deliverable in linear time, then the workflow's own."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from awp_celery.gates import formats, prose
from awp_celery.gates.case import CODE, MARKDOWN, PROSE, TEXT, Case, Document, ExtraCheck, Finding, raised
from awp_celery.gates.placeholders import unfinished
from awp_celery.gates.repetition import first_repeat

_MOST_GROWTH = 2.5
# A smaller file was a stub, and is meant to grow.
_LEAST_COMPARED_BYTES = 512
_MOST_NOTES = 20
# Each closer is optional, so that an opener without one is not searched from again and again.
_NOT_CODE = re.compile(
    r"""\\.|"(?:[^"\\\n]|\\.)*+"?|'(?:[^'\\\n]|\\.)*+'?|`[^`]*+`?|/\*(?:[^*]|\*(?!/))*+|(?://|-- ).*+"""
)


class Fault(NamedTuple):
    text: str
    severity: str = "error"


def no_placeholder(document: Document) -> Fault | None:
    found = unfinished(document) if document.suffix in TEXT else None
    return Fault(found) if found else None


def no_text_loop(document: Document) -> Fault | None:
    found = first_repeat(prose.paragraphs(document.text)) if document.suffix in PROSE else None
    return Fault(f"repeats the paragraph that starts {prose.quoted(found)}.") if found else None


def file_size_delta(document: Document) -> Fault | None:
    earlier, size = document.earlier_size or 0, len(document.content)
    if earlier >= _LEAST_COMPARED_BYTES and size > earlier * _MOST_GROWTH:
        return Fault(
            f"grew from {earlier:,} to {size:,} bytes, as when a repair appends instead of replacing."
        )
    return None


def no_duplicate_headings(document: Document) -> Fault | None:
    """One title under two different sections is no duplicate, as "Fixed" in a changelog."""
    if document.suffix not in (*MARKDOWN, ".tex"):
        return None
    # Each open section: its level, and the titles taken in it.
    sections: list[tuple[int, set[str]]] = [(-1, set())]
    for level, title in prose.headings(document.text, latex=document.suffix == ".tex"):
        while sections[-1][0] >= level:
            sections.pop()
        if (folded := title.casefold()) in sections[-1][1]:
            return Fault(f"has the heading {prose.quoted(title)} twice.")
        sections[-1][1].add(folded)
        sections.append((level, {folded}))
    return None


def balanced_delimiters(document: Document) -> Fault | None:
    if document.suffix not in (*CODE, *PROSE) or not (uneven := _uneven(document.text)):
        return None
    if document.suffix in PROSE:
        return Fault(uneven, "warning")
    if document.suffix == ".py":
        return Fault(uneven) if formats.python_fault(document.text) else None
    uneven = _uneven(_NOT_CODE.sub("", document.text))
    return Fault(uneven) if uneven else None


def json_valid_if_claimed(document: Document) -> Fault | None:
    claimed = document.suffix == ".json" or document.claimed_format == "json"
    found = formats.json_fault(document.text) if claimed else None
    return Fault(found) if found else None


Check = Callable[[Document], Fault | None]
CHECKS: dict[str, Check] = {
    check.__name__: check
    for check in (
        no_placeholder,
        no_text_loop,
        file_size_delta,
        no_duplicate_headings,
        balanced_delimiters,
        json_valid_if_claimed,
    )
}


def l0(case: Case) -> Finding:
    notes = [
        raised(f"there is no check named {name}")
        for name in case.l0_checks
        if name not in ("default", *CHECKS, *case.extra_checks)
    ]
    for document in case.deliverables():
        for name, check in _checks(case):
            try:
                fault = check(document)
            except Exception as error:  # the other checks still count
                notes.append(f"{raised(error)} ({name} on {document.path})")
                continue
            if fault and fault.severity == "error":
                details = {"l0_check": name, "l0_reason": fault.text, "violating_path": document.path}
                remedy = f"Have a worker rewrite that file so that it passes {name}."
                return Finding(f"{document.path} {fault.text}", remedy, notes[:_MOST_NOTES], details)
            if fault:
                notes.append(f"{document.path} {fault.text}")
    return Finding(notes=notes[:_MOST_NOTES])


def _checks(case: Case) -> Iterator[tuple[str, Check]]:
    yield from (each for each in CHECKS.items() if "default" in case.l0_checks or each[0] in case.l0_checks)
    yield from ((name, partial(_extra, case, name, check)) for name, check in case.extra_checks.items())


def _extra(case: Case, name: str, check: ExtraCheck, document: Document) -> Fault | None:
    context = {
        "task": case.task,
        "result": case.result,
        "claimed_format": document.claimed_format,
        "previous_size": document.earlier_size,
    }
    answer = check(document.path, document.content, context)
    if answer["ok"]:
        return None
    reason = str(answer.get("reason") or "it gave no reason").rstrip(".")[:1000]
    return Fault(
        f"fails {name}: {reason}.", "warning" if answer.get("severity") in ("warning", "info") else "error"
    )


def _uneven(text: str) -> str | None:
    for opener, closer in ("{}", "[]", "()"):
        if (opened := text.count(opener)) != (closed := text.count(closer)):
            return f'has {opened} "{opener}" and {closed} "{closer}".'
    return None
