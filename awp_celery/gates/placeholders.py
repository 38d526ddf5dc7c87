"""The gate `placeholder`, which finds what was left unwritten in the answer and in its files."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from awp_celery.gates import markers
from awp_celery.gates.case import PROSE, TEXT, Case, Document, Fault, Finding, Note, judged, suffix_of
from awp_celery.gates.markers import Placeholder
from awp_celery.gates.prose import cite_line, quoted
from awp_celery.json_object import Json

# By the suffix of data or markup: what divides its values, besides quotation marks.
_SEPARATORS = {
    ".json": "",
    ".jsonl": "",
    ".csv": ",;",
    ".tsv": "\t",
    ".html": "<>",
    ".htm": "<>",
    ".xml": "<>",
}
_SETTINGS = (".yaml", ".yml", ".toml", ".bib")
_SAYS_NOTHING = {"n/a", "todo", "fixme", "xx", "...", "…", "……", "待定", "未定"}
_TEMPLATE_KEYS = {"your", "field_name", "your_field", "your_key"}
_REMEDY = "Replace it with the real content. If the text is meant, put it in backticks."


def placeholder(case: Case) -> Finding:
    """Rejects an answer whose result, or any of whose deliverables, holds a placeholder."""
    in_result = _fault_in_result(case.result, case.task)
    if in_result and in_result.rejects:
        return Finding(f"The result {in_result.text}", _REMEDY)
    text_paths = [path for path in case.output_paths() if suffix_of(path) in TEXT]
    finding = judged(case, ((path, fault_in(case.document(path))) for path in text_paths), _REMEDY)
    if in_result:
        return replace(
            finding, notes=[Note(f"The result {in_result.text}", for_manager=True), *finding.notes]
        )
    return finding


def fault_in(document: Document) -> Fault | None:
    return _worst((found, document.text) for found in _placeholders_in(document))


def _worst(placeholders: Iterable[tuple[Placeholder, str]]) -> Fault | None:
    """The first placeholder that is certain, or else the first that may be one. Each comes with its text."""
    doubt = None
    for found, text in placeholders:
        if found.is_certain:
            return Fault(f"holds the placeholder {quoted(found.text)}. {cite_line(text, found.line)}")
        doubt = doubt or Fault(f"may hold open work. {cite_line(text, found.line)}", rejects=False)
    return doubt


def _placeholders_in(document: Document) -> Iterator[Placeholder]:
    text = document.text
    purpose = f"{document.task}\n{document.path}"
    if _says_nothing(text):
        yield Placeholder(text, 1)
    elif document.suffix in PROSE:
        # Double braces are ordinary in LaTeX.
        yield from markers.weighed(markers.in_prose(text, variables=document.suffix != ".tex"), text, purpose)
    elif document.suffix in _SEPARATORS:
        yield from markers.weighed(
            markers.in_data(text, separators=_SEPARATORS[document.suffix]), text, purpose
        )
    else:
        yield from markers.in_code(text)
        if document.suffix in _SETTINGS:  # Their values need no quotation marks.
            yield from markers.in_data("\n".join(line.partition("#")[0] for line in text.split("\n")))


def _fault_in_result(result: Json, task: str) -> Fault | None:
    if template_keys := _TEMPLATE_KEYS & result.keys():
        return Fault(f"holds the placeholder {quoted(min(template_keys))} as a key.")
    content = [value for key, value in result.items() if key != "confidence" and not key.startswith("_")]
    values = list(_leaves(content))
    if values and all(map(_says_nothing, values)):
        return Fault(f"holds nothing but the placeholder {quoted(str(values[0]))}.")
    return _worst(_placeholders_among([value for value in values if isinstance(value, str)], task))


def _placeholders_among(texts: list[str], task: str) -> Iterator[tuple[Placeholder, str]]:
    # Read as one text, a status or a file's name in one value explains a marker in another.
    reports_markers = markers.reports_markers("\n".join(texts))
    for text in texts:
        for found in markers.weighed(markers.in_prose(text), text, task):
            if not (reports_markers and found.text in markers.TASK_MARKERS and text.startswith(found.text)):
                yield found, text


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
