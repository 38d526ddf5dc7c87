"""The gates that read a deliverable as data: syntax_compile, schema and success_criteria."""

import json
import posixpath
import re
from collections.abc import Callable

import yaml

from awp_celery.definition.schema_check import breaches
from awp_celery.engine.delegation.deliverables import files_mentioned
from awp_celery.gates import formats, prose
from awp_celery.gates.case import MARKDOWN, PASS, TEXT, Case, Finding, suffix_of

_YAML = (".yaml", ".yml")
_CHECKLIST_ITEM = re.compile(r"^[ \t]*+(?:[-*+]|\d{1,3}[.)])[ \t](.*+)", re.MULTILINE)
_QUOTATION = re.compile(r'["“]([^"“”\n]{3,200})["”]')
_FORBIDS = re.compile(r"\b(?:no|not|never|without|avoid)\b|n't\b", re.IGNORECASE)


def _markdown_fault(text: str) -> str | None:
    if not text.strip():
        return "is blank."
    return "has a code fence that is never closed." if prose.outside_fences(text)[1] else None


_SYNTAX: dict[str, Callable[[str], str | None]] = {
    ".py": formats.python_fault,
    ".json": formats.json_fault,
    ".csv": formats.csv_fault,
    **dict.fromkeys(_YAML, formats.yaml_fault),
    **dict.fromkeys(MARKDOWN, _markdown_fault),
}


def syntax_compile(case: Case) -> Finding:
    for document in case.deliverables(_SYNTAX):
        if fault := _SYNTAX[document.suffix](document.text):
            remedy = "Have a worker correct it."
            return Finding(f"{document.path} {fault}", remedy, details={"violating_path": document.path})
    return PASS


def schema(case: Case) -> Finding:
    for path, rules in case.schemas.items():
        if fault := _schema_fault(case, path, rules):
            remedy = f"Have a worker write it to match {json.dumps(rules)[:1000]}."
            return Finding(f"{path} {fault}", remedy, details={"violating_path": path})
    return PASS


def success_criteria(case: Case) -> Finding:
    items = _CHECKLIST_ITEM.findall(case.task) if case.strict_criteria else []
    items = [item for item in items if not _FORBIDS.search(item)]
    present = {posixpath.basename(path) for path in (*case.sizes, *case.given, *case.declared)}
    remedy = "Delegate what is left of the checklist."
    for name in (name for item in items for name in files_mentioned(item)):
        if posixpath.basename(name) not in present:
            return Finding(f"The task's checklist names {name}, which does not exist.", remedy)
    wanted = [text for item in items for text in _QUOTATION.findall(item) if files_mentioned(text) != [text]]
    wanted = _absent(wanted, json.dumps(case.result, ensure_ascii=False))
    for path in case.output_paths():
        if wanted and suffix_of(path) in TEXT:
            wanted = _absent(wanted, case.document(path).text)
    return (
        Finding(f'The task\'s checklist asks for "{wanted[0]}", which no output holds.', remedy)
        if wanted
        else PASS
    )


def _absent(wanted: list[str], text: str) -> list[str]:
    folded = text.casefold()
    return [each for each in wanted if each.casefold() not in folded]


def _schema_fault(case: Case, path: str, rules: dict[str, object]) -> str | None:
    if path not in case.sizes:
        return "is missing."
    text = case.document(path).text
    try:
        # Through JSON, so that a YAML date is the text that a schema expects.
        value = json.loads(
            json.dumps(yaml.safe_load(text), default=str) if suffix_of(path) in _YAML else text
        )
    except (ValueError, yaml.YAMLError) as error:
        return f"cannot be read: {str(error)[:300]}."
    found = breaches(rules, value)
    return f"breaks its schema: {found}" if found else None
