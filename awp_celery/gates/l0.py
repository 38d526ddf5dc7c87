"""The first gate, which AWP calls L0: six checks of each deliverable in linear time, and then the workflow's own."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from awp_celery.gates import formats, prose
from awp_celery.gates.case import (
    CODE,
    MARKDOWN,
    PROSE,
    TEXT,
    Case,
    CheckContext,
    Document,
    ExtraCheck,
    Finding,
    Note,
    error_text,
    skipped_because,
)
from awp_celery.gates.placeholders import unfinished_fault
from awp_celery.gates.repetition import first_repeat
from awp_celery.runlog.gates import GateDetails

_MOST_GROWTH = 2.5
# A smaller file was a stub, and is meant to grow.
_LEAST_COMPARED_BYTES = 512
_MOST_NOTES = 20
_REASON_CHARS = 1000
# Strings and comments. Each closer is optional, so that an opener without one is not searched from again and again.
_NOT_CODE = re.compile(
    r"""\\.|"(?:[^"\\\n]|\\.)*+"?|'(?:[^'\\\n]|\\.)*+'?|`[^`]*+`?|/\*(?:[^*]|\*(?!/))*+|(?://|-- ).*+"""
)


class Fault(NamedTuple):
    """What one check has found in one file."""

    # It is worded to follow the file's path.
    text: str
    # Without this, it only leaves a note.
    rejects: bool = True


Check = Callable[[Document], Fault | None]


def l0(case: Case) -> Finding:
    """Rejects the first deliverable that fails a check. A check that raises leaves a note, and the rest still count."""
    known_names = ("default", *_BUILT_IN_CHECKS, *case.extra_checks)
    unknown_names = [name for name in case.l0_checks if name not in known_names]
    notes = [skipped_because(f"there is no check named {name}") for name in unknown_names]
    checks = _checks_for(case)
    for document in case.deliverables():
        for name, check in checks:
            try:
                fault = check(document)
            except Exception as error:
                notes.append(skipped_because(f"{error_text(error)} ({name} on {document.path})"))
                continue
            if fault is None:
                continue
            said = f"{document.path} {fault.text}"
            if fault.rejects:
                remedy = f"Have a worker rewrite that file so that it passes {name}."
                details = GateDetails(l0_check=name, l0_reason=fault.text, violating_path=document.path)
                return Finding(said, remedy, notes[:_MOST_NOTES], details)
            notes.append(Note(said))
    return Finding(notes=notes[:_MOST_NOTES])


def _checks_for(case: Case) -> list[tuple[str, Check]]:
    """The checks that the workflow has chosen, each with its name."""
    wants_all = "default" in case.l0_checks
    checks = [
        (name, check) for name, check in _BUILT_IN_CHECKS.items() if wants_all or name in case.l0_checks
    ]
    for name, extra in case.extra_checks.items():
        checks.append((name, partial(_apply_extra, case, name, extra)))
    return checks


def _apply_extra(case: Case, name: str, check: ExtraCheck, document: Document) -> Fault | None:
    context = CheckContext(
        task=case.task,
        result=case.result,
        claimed_format=document.claimed_format,
        previous_size=document.earlier_size,
    )
    answer = check(document.path, document.content, context)
    if answer["ok"]:
        return None
    reason = str(answer.get("reason") or "it gave no reason").rstrip(".")[:_REASON_CHARS]
    is_mild = answer.get("severity") in ("warning", "info")
    return Fault(f"fails {name}: {reason}.", rejects=not is_mild)


def _fault(text: str | None) -> Fault | None:
    return Fault(text) if text else None


def _no_placeholder(document: Document) -> Fault | None:
    if document.suffix not in TEXT:
        return None
    return _fault(unfinished_fault(document))


def _no_text_loop(document: Document) -> Fault | None:
    if document.suffix not in PROSE:
        return None
    repeated = first_repeat(prose.paragraphs(document.text))
    return Fault(f"repeats the paragraph that starts {prose.quoted(repeated)}.") if repeated else None


def _file_size_delta(document: Document) -> Fault | None:
    earlier = document.earlier_size or 0
    size = len(document.content)
    if earlier >= _LEAST_COMPARED_BYTES and size > earlier * _MOST_GROWTH:
        return Fault(
            f"grew from {earlier:,} to {size:,} bytes, as when a repair appends instead of replacing."
        )
    return None


class _OpenSection(NamedTuple):
    level: int
    # Its own title, and those of its subsections so far.
    titles: set[str]


def _no_duplicate_headings(document: Document) -> Fault | None:
    """Finds a title that comes twice in one section. It may come in two different ones, as "Fixed" in a changelog."""
    if document.suffix not in (*MARKDOWN, ".tex"):
        return None
    sections = [_OpenSection(-1, set())]
    for level, title in prose.headings(document.text, latex=document.suffix == ".tex"):
        while sections[-1].level >= level:
            sections.pop()
        parent = sections[-1]
        folded = title.casefold()
        if folded in parent.titles:
            return Fault(f"has the heading {prose.quoted(title)} twice.")
        parent.titles.add(folded)
        sections.append(_OpenSection(level, {folded}))
    return None


def _balanced_delimiters(document: Document) -> Fault | None:
    """Finds uneven brackets in code, outside its strings and comments. In prose they only leave a note."""
    if document.suffix not in (*CODE, *PROSE):
        return None
    uneven = _uneven_brackets(document.text)
    if not uneven:
        return None
    if document.suffix in PROSE:
        return Fault(uneven, rejects=False)
    if document.suffix == ".py":
        return Fault(uneven) if formats.python_fault(document.text) else None
    return _fault(_uneven_brackets(_NOT_CODE.sub("", document.text)))


def _uneven_brackets(text: str) -> str | None:
    for opener, closer in (("{", "}"), ("[", "]"), ("(", ")")):
        opened = text.count(opener)
        closed = text.count(closer)
        if opened != closed:
            return f'has {opened} "{opener}" and {closed} "{closer}".'
    return None


def _json_valid_if_claimed(document: Document) -> Fault | None:
    if document.suffix != ".json" and document.claimed_format != "json":
        return None
    return _fault(formats.json_fault(document.text))


# By the name under which a workflow chooses it, and a record reports it.
_BUILT_IN_CHECKS: dict[str, Check] = {
    "no_placeholder": _no_placeholder,
    "no_text_loop": _no_text_loop,
    "file_size_delta": _file_size_delta,
    "no_duplicate_headings": _no_duplicate_headings,
    "balanced_delimiters": _balanced_delimiters,
    "json_valid_if_claimed": _json_valid_if_claimed,
}
