"""The first gate, which AWP calls L0: six checks of each deliverable in linear time, and then the workflow's own."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from awp_celery.gates import placeholders, prose, syntax
from awp_celery.gates.case import (
    CODE,
    MARKDOWN,
    MOST_NOTES,
    PROSE,
    TEXT,
    Case,
    CheckContext,
    Document,
    ExtraCheck,
    Fault,
    Finding,
    Note,
    error_text,
    skipped_because,
)
from awp_celery.gates.repetition import first_repeat, looped_sentence
from awp_celery.runlog.gates import GateDetails

_MOST_GROWTH = 2.5
# A smaller file was a stub, and is meant to grow.
_LEAST_COMPARED_BYTES = 512
_REASON_CHARS = 1000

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
                return Finding(said, remedy, notes[:MOST_NOTES], details)
            notes.append(Note(said, for_manager=fault.for_manager))
    return Finding(notes=notes[:MOST_NOTES])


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
    return Fault(f"fails {name}: {reason}.", rejects=not is_mild, for_manager=False)


def _no_placeholder(document: Document) -> Fault | None:
    fault = placeholders.fault_in(document) if document.suffix in TEXT else None
    # The gate `placeholder` leaves the notes.
    return fault if fault and fault.rejects else None


def _no_text_loop(document: Document) -> Fault | None:
    """Finds a looped sentence, or a paragraph that comes twice. Where a finished manual might repeat it too, that
    is only a note.
    """
    if document.suffix not in PROSE:
        return None
    text = document.text
    paragraphs = prose.paragraphs(text)
    for paragraph in filter(_is_sentences, paragraphs):
        if sentence := looped_sentence(paragraph):
            line = prose.line_at(text, text.find(paragraph) + paragraph.find(sentence))
            # Plain text may be a log, in which one line often follows itself.
            may_be_log = document.suffix == ".txt" and f"{sentence}\n{sentence}" in paragraph
            return Fault(f"repeats a sentence. {prose.cite_line(text, line)}", rejects=not may_be_log)
    repeated = first_repeat(paragraphs)
    if not repeated:
        return None
    looped = _looped_paragraph(text, paragraphs)
    line = prose.line_at(text, text.rfind(looped or repeated))
    return Fault(f"repeats a paragraph. {prose.cite_line(text, line)}", rejects=bool(looped))


def _looped_paragraph(text: str, paragraphs: Sequence[str]) -> str | None:
    """A paragraph that follows itself, or one of sentences that comes again word for word or under one heading."""
    groups = [[first, second] for first, second in pairwise(paragraphs) if first == second]
    copies = Counter(filter(_is_sentences, paragraphs))
    groups += [[paragraph, paragraph] for paragraph, count in copies.items() if count > 1]
    groups += [list(filter(_is_sentences, prose.paragraphs(section))) for section in prose.sections(text)]
    return next(filter(None, (first_repeat(group) for group in groups if len(group) > 1)), None)


def _is_sentences(paragraph: str) -> bool:
    """Whether it is no list, badge or quotation. Those are often alike on purpose."""
    return paragraph[0].isalnum()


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
    # The titles of its subsections so far, each with its text.
    bodies: dict[str, str]


def _no_duplicate_headings(document: Document) -> Fault | None:
    """Finds a title that comes twice in one section. If each has its own text, that is only a note."""
    if document.suffix not in (*MARKDOWN, ".tex"):
        return None
    lines = document.text.split("\n")
    headings = list(prose.headings(document.text, latex=document.suffix == ".tex"))
    ends = [*(heading.line - 1 for heading in headings[1:]), len(lines)]
    sections = [_OpenSection(-1, {})]
    first_doubt = None
    for heading, end in zip(headings, ends, strict=False):
        while sections[-1].level >= heading.level:
            sections.pop()
        siblings = sections[-1].bodies
        title = heading.title.casefold()
        body = "\n".join(lines[heading.line : end]).strip()
        if title in siblings:
            if siblings[title] == body:
                return Fault(_twice(document, heading))
            first_doubt = first_doubt or heading
        siblings[title] = body
        sections.append(_OpenSection(heading.level, {}))
    return Fault(_twice(document, first_doubt), rejects=False) if first_doubt else None


def _twice(document: Document, heading: prose.Heading) -> str:
    return (
        f"has the heading {prose.quoted(heading.title)} twice. {prose.cite_line(document.text, heading.line)}"
    )


def _balanced_delimiters(document: Document) -> Fault | None:
    """Finds uneven brackets. They reject only code that a parser refuses too."""
    if document.suffix not in (*CODE, *PROSE):
        return None
    uneven = syntax.uneven_brackets(document.text)
    if not uneven:
        return None
    if document.suffix in PROSE:
        return Fault(uneven, rejects=False, for_manager=False)
    if document.suffix in syntax.PARSED:
        fault = syntax.fault_in(document)
        # The gate `syntax_compile` notes a parser's doubt.
        return fault if fault and fault.rejects else None
    uneven = syntax.uneven_brackets_in_code(document.text)
    return Fault(uneven, rejects=False) if uneven else None


def _json_valid_if_claimed(document: Document) -> Fault | None:
    if document.suffix != ".json" and document.claimed_format != "json":
        return None
    fault = syntax.json_fault(document)
    # The gate `syntax_compile` notes a doubt about a .json file.
    return fault if fault and (fault.rejects or document.suffix != ".json") else None


# By the name under which a workflow chooses it, and a record reports it.
_BUILT_IN_CHECKS: dict[str, Check] = {
    "no_placeholder": _no_placeholder,
    "no_text_loop": _no_text_loop,
    "file_size_delta": _file_size_delta,
    "no_duplicate_headings": _no_duplicate_headings,
    "balanced_delimiters": _balanced_delimiters,
    "json_valid_if_claimed": _json_valid_if_claimed,
}
