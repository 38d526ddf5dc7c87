"""The gates that read a deliverable as data: syntax_compile, schema and success_criteria."""

import json
import posixpath
import re
from collections.abc import Callable, Sequence

import yaml

from awp_celery.definition.schema_check import breaches
from awp_celery.engine.delegation.deliverables import files_mentioned
from awp_celery.gates import formats, prose
from awp_celery.gates.case import ERROR_CHARS, MARKDOWN, PASS, TEXT, Case, Finding, faulty_file, suffix_of
from awp_celery.json_object import Json

_YAML = (".yaml", ".yml")
_SCHEMA_CHARS = 1000
_CHECKLIST_ITEM = re.compile(r"^[ \t]*+(?:[-*+]|\d{1,3}[.)])[ \t](.*+)", re.MULTILINE)
_QUOTATION = re.compile(r'["“]([^"“”\n]{3,200})["”]')
_FORBIDS = re.compile(r"\b(?:no|not|never|without|avoid)\b|n't\b", re.IGNORECASE)


def _markdown_fault(text: str) -> str | None:
    if not text.strip():
        return "is blank."
    if prose.has_open_fence(text):
        return "has a code fence that is never closed."
    return None


_SYNTAX_CHECKS: dict[str, Callable[[str], str | None]] = {
    ".py": formats.python_fault,
    ".json": formats.json_fault,
    ".csv": formats.csv_fault,
    **dict.fromkeys(_YAML, formats.yaml_fault),
    **dict.fromkeys(MARKDOWN, _markdown_fault),
}


def syntax_compile(case: Case) -> Finding:
    """Rejects a deliverable that does not parse as what its suffix says."""
    for document in case.deliverables(_SYNTAX_CHECKS):
        if fault := _SYNTAX_CHECKS[document.suffix](document.text):
            return faulty_file(document.path, fault)
    return PASS


def schema(case: Case) -> Finding:
    """Rejects a file that breaks the JSON Schema that the plan gives for it."""
    for path, rules in case.schemas.items():
        if fault := _schema_fault(case, path, rules):
            remedy = f"Have a worker write it to match {json.dumps(rules)[:_SCHEMA_CHARS]}."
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
