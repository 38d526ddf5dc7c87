"""The gates that read a deliverable as data: syntax_compile, schema and success_criteria."""

import json
import posixpath
import re
from collections.abc import Sequence

import yaml

from awp_celery.definition.schema_check import breaches
from awp_celery.engine.delegation.task_files import files_mentioned
from awp_celery.gates import prose, syntax
from awp_celery.gates.case import (
    ERROR_CHARS,
    MARKDOWN,
    PASS,
    TEXT,
    Case,
    Document,
    Fault,
    Finding,
    faulty_file,
    judged,
    suffix_of,
)
from awp_celery.json_object import Json
from awp_celery.words import sentences, word_count

_YAML = (".yaml", ".yml")
_SCHEMA_CHARS = 1000
_COMMAS = (",", "，", "、", "،")
_LEAST_CUT_WORDS = 8
_MOST_GREETING_WORDS = 3
_ENDING_CHARS = 60
_ADDRESS = re.compile(r"[/@©]|\w\.\w")
_CHECKLIST_ITEM = re.compile(r"^[ \t]*+(?:[-*+]|\d{1,3}[.)])[ \t](.*+)", re.MULTILINE)
_QUOTATION = re.compile(r'["“«「]([^"“”«»「」\n]{3,200})["”»」]')
_FORBIDS = re.compile(
    r"\b(?:no|not|never|without|avoid|nicht|kein\w*|ohne|не|нет|без|لا|بدون)\b|n't\b|不|禁止|避免|ない|禁じ",
    re.IGNORECASE,
)


def syntax_compile(case: Case) -> Finding:
    """Rejects a deliverable that does not parse as what its suffix says, or prose that breaks off."""
    documents = case.deliverables((*syntax.PARSED, *MARKDOWN, ".txt"))
    return judged(case, ((document.path, _syntax_fault(document)) for document in documents))


def _syntax_fault(document: Document) -> Fault | None:
    if document.suffix in syntax.PARSED:
        return syntax.fault_in(document)
    text = document.text
    if document.suffix in MARKDOWN:
        if not text.strip():
            return Fault("is blank.")
        if line := prose.line_of_open_fence(text):
            return Fault(f"has a code fence that is never closed. {prose.cite_line(text, line)}")
    return _broken_sentence(text)


def _broken_sentence(text: str) -> Fault | None:
    """Finds a last paragraph that stops in the middle of a sentence.

    One that ends in a comma was cut. One that only lacks the stop which its other sentences have may have been.
    """
    text = text.rstrip()
    last = text.rpartition("\n\n")[2]
    last_line = last.rpartition("\n")[2]
    if not (last[:1].isalpha() and last_line[:1].isalpha()) or word_count(last) < _LEAST_CUT_WORDS:
        return None
    in_line = sentences(last_line)
    ends_in_comma = last.endswith(_COMMAS)
    lacks_stop = last[-1].isalpha() and len(in_line) > 1 and not _ADDRESS.search(in_line[-1])
    if not (ends_in_comma or lacks_stop):
        return None
    # A letter may end with a greeting in a line of its own, and leave the name to its sender.
    is_greeting = word_count(last_line) <= _MOST_GREETING_WORDS and last.endswith(f".\n{last_line}")
    if is_greeting:
        return None
    ending = prose.quoted(in_line[-1][-_ENDING_CHARS:])
    said = f"breaks off in the middle of a sentence. Line {prose.line_at(text, len(text))} ends: {ending}."
    return Fault(said, rejects=ends_in_comma or _stops_every_paragraph(text))


def _stops_every_paragraph(text: str) -> bool:
    """Whether the writer has ended each earlier paragraph of prose with punctuation."""
    earlier = [block for block in prose.paragraphs(text)[:-1] if block[0].isalpha()]
    return bool(earlier) and not any(block[-1].isalnum() for block in earlier)


def schema(case: Case) -> Finding:
    """Rejects a file that breaks the JSON Schema that the plan gives for it."""
    for path, rules in case.schemas.items():
        if fault := _schema_fault(case, path, rules):
            remedy = (
                f"Have a worker write it to match {json.dumps(rules, ensure_ascii=False)[:_SCHEMA_CHARS]}."
            )
            return faulty_file(path, fault, remedy)
    return PASS


def _schema_fault(case: Case, path: str, rules: Json) -> str | None:
    if path not in case.sizes:
        return "is missing."
    text = case.document(path).text
    try:
        if suffix_of(path) in _YAML:
            # It goes through JSON, so that a YAML date is the text that a schema expects.
            text = json.dumps(yaml.safe_load(text), default=str)
        value = json.loads(text)
    except (ValueError, yaml.YAMLError) as error:
        return f"cannot be read: {str(error)[:ERROR_CHARS]}."
    found = breaches(rules, value)
    return f"breaks its schema: {found}" if found else None


def success_criteria(case: Case) -> Finding:
    """Under `strict_criteria`, rejects work that lacks a file or a quotation which a list item of the task names."""
    if not case.strict_criteria:
        return PASS
    items = [item for item in _CHECKLIST_ITEM.findall(case.task) if not _FORBIDS.search(item)]
    remedy = "Delegate what is left of the checklist."
    if name := _first_absent_file(case, items):
        return Finding(f"The task's checklist names {name}, which does not exist.", remedy)
    if quotation := _first_absent_quotation(case, items):
        return Finding(f'The task\'s checklist asks for "{quotation}", which no output holds.', remedy)
    return PASS


def _first_absent_file(case: Case, items: Sequence[str]) -> str | None:
    present = {posixpath.basename(path) for path in (*case.sizes, *case.given, *case.declared)}
    for item in items:
        for name in files_mentioned(item):
            if posixpath.basename(name) not in present:
                return name
    return None


def _first_absent_quotation(case: Case, items: Sequence[str]) -> str | None:
    absent = []
    for item in items:
        # A file name in quotation marks asks for the file, and not for that text.
        absent += [text for text in _QUOTATION.findall(item) if files_mentioned(text) != [text]]
    absent = _not_found_in(json.dumps(case.result, ensure_ascii=False), absent)
    for path in case.output_paths():
        if absent and suffix_of(path) in TEXT:
            absent = _not_found_in(case.document(path).text, absent)
    return absent[0] if absent else None


def _not_found_in(text: str, quotations: Sequence[str]) -> list[str]:
    folded = text.casefold()
    return [quotation for quotation in quotations if quotation.casefold() not in folded]
