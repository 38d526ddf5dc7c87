"""The gate `placeholder`, which finds what was left unwritten in the answer and in its files."""

from collections.abc import Iterator

from awp_celery.gates import markers
from awp_celery.gates.case import PROSE, TEXT, Case, Document, Fault, Finding, judged, suffix_of
from awp_celery.gates.markers import Placeholder
from awp_celery.gates.prose import cite_line, quoted
from awp_celery.json_object import Json

# By the suffix of data or markup: what divides its values, besides quotation marks.
_SEPARATORS = {".json": "", ".csv": ",;", ".tsv": "\t", ".html": "<>", ".htm": "<>", ".xml": "<>"}
_SETTINGS = (".yaml", ".yml", ".toml", ".bib")
_SAYS_NOTHING = {"n/a", "todo", "fixme", "xx", "...", "…", "……", "待定", "未定"}
_TEMPLATE_KEYS = {"your", "field_name", "your_field", "your_key"}
_REMEDY = "Replace it with the real content. If the text is meant, put it in backticks."


def placeholder(case: Case) -> Finding:
    """Rejects an answer whose result, or any of whose deliverables, holds a placeholder."""
    if fault := _fault_in_result(case.result):
        return Finding(f"The result {fault}", _REMEDY)
    text_paths = [path for path in case.output_paths() if suffix_of(path) in TEXT]
    return judged(case, ((path, fault_in(case.document(path))) for path in text_paths), _REMEDY)


def fault_in(document: Document) -> Fault | None:
    """The first placeholder that is certain, or else the first remark that may be one."""
    remark = None
    for found in _placeholders_in(document):
        if found.is_certain:
            return Fault(_described(found, document.text))
        remark = remark or found
    if remark:
        return Fault(f"has a comment on open work. {cite_line(document.text, remark.line)}", rejects=False)
    return None


def _placeholders_in(document: Document) -> Iterator[Placeholder]:
    text = document.text
    if _says_nothing(text):
        yield Placeholder(text, 1)
    elif document.suffix in PROSE:
        # Double braces are ordinary in LaTeX.
        yield from markers.in_prose(text, variables=document.suffix != ".tex")
    elif document.suffix in _SEPARATORS:
        yield from markers.in_data(text, separators=_SEPARATORS[document.suffix])
    else:
        yield from markers.in_code(text)
        if document.suffix in _SETTINGS:  # Their values need no quotation marks.
            yield from markers.in_data("\n".join(line.partition("#")[0] for line in text.split("\n")))


def _described(found: Placeholder, text: str) -> str:
    return f"holds the placeholder {quoted(found.text)}. {cite_line(text, found.line)}"


def _fault_in_result(result: Json) -> str | None:
    if template_keys := _TEMPLATE_KEYS & result.keys():
        return f"holds the placeholder {quoted(min(template_keys))} as a key."
    content = [value for key, value in result.items() if key != "confidence" and not key.startswith("_")]
    values = list(_leaves(content))
    if values and all(map(_says_nothing, values)):
        return f"holds nothing but the placeholder {quoted(str(values[0]))}."
    # Read as one text, a status or a file's name in one value explains a marker in another.
    texts = [value for value in values if isinstance(value, str)]
    reports_markers = markers.reports_markers("\n".join(texts))
    for text in texts:
        for found in markers.in_prose(text):
            if not (reports_markers and found.text in markers.TASK_MARKERS and text.startswith(found.text)):
                return _described(found, text)
    return None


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
