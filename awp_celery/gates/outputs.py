"""The gates that ask whether the work is there: critique, deliverable_presence, file and deliverable."""

import posixpath
import re

from awp_celery.engine.delegation.deliverables import OUTPUT
from awp_celery.engine.delegation.task_files import kind_of_file_asked
from awp_celery.gates.case import MOST_NOTES, PASS, TEXT, Case, Fault, Finding, Note, judged, suffix_of
from awp_celery.gates.formats import png_fault, zip_fault

IMAGES = (".png", ".svg", ".jpg", ".jpeg", ".gif", ".bmp", ".webp")

_MOST_CRITIQUE_REJECTIONS = 3
_MOST_FAULTS_TOLD = 10
_LEAST_DELIVERABLE_BYTES = 512
_LEAST_PDF_BYTES = 500
_MAY_BE_EMPTY = ("__init__.py", "py.typed", ".gitkeep")
# A larger file is not read to see whether it is blank.
_MOST_BLANK_BYTES = 1024
_ARCHIVES = (".zip", ".docx", ".xlsx", ".pptx", ".odt", ".ods", ".odp", ".epub")
# By suffix: the bytes that such a file starts with.
_SIGNATURES = {
    ".jpg": b"\xff\xd8\xff",
    ".jpeg": b"\xff\xd8\xff",
    ".gif": b"GIF8",
    ".bmp": b"BM",
    ".webp": b"RIFF",
    ".pdf": b"%PDF-",
}
_SVG_SHAPE = re.compile(
    rb"<(?:\w{1,20}:)?(?:path|rect|circle|ellipse|line|polyline|polygon|text|image|use)\b"
)


def critique(case: Case) -> Finding:
    """Rejects an answer while the critics' last scores are too low.

    This is waived after some rejections, or if the file that the task asks for exists.
    """
    if case.critique_mean is None or case.critique_mean >= case.critique_minimum:
        return PASS
    low = f"The last mean critique score is {case.critique_mean:.2f}, below {case.critique_minimum:g}."
    if case.critique_rejections >= _MOST_CRITIQUE_REJECTIONS:
        waiver = f"waived after {_MOST_CRITIQUE_REJECTIONS} rejections: {low}"
        return Finding(notes=[Note(waiver, skipped=True)])
    kind = kind_of_file_asked(case.task)
    if kind and _has_file_of_kind(case, kind):
        waiver = f"waived, because the {kind} that the task asks for exists: {low}"
        return Finding(notes=[Note(waiver, skipped=True)])
    return Finding(low, "Delegate the repair of the defects that the critic named.")


def deliverable_presence(case: Case) -> Finding:
    """Rejects an answer while a deliverable is missing or empty. A file that is only guessed at leaves a note."""
    faults = []
    for name, path in case.declared.items():
        if not path:
            faults.append(f"{name} is missing")
        elif _is_empty(case, path):
            faults.append(f"{path} is empty")
    if not faults:
        remarks = [f"The task names {name}, which was not written." for name in case.unwritten]
        remarks += _stand_ins(case)
        return Finding(notes=[Note(text, for_manager=True) for text in remarks[:MOST_NOTES]])
    told = "; ".join(faults[:_MOST_FAULTS_TOLD])
    return Finding(f"{told}.", "Have a worker write each such file under output/.")


def file(case: Case) -> Finding:
    """Rejects a deliverable that is empty, or is not the image, PDF or archive that its name says."""
    faults = ((path, _file_fault(case, path)) for path in case.output_paths())
    return judged(case, faults, "Have a worker make it properly.")


def deliverable(case: Case) -> Finding:
    """Notes that there is no file, if the task seems to ask for one without naming it, as in "draw a chart"."""
    if case.declared or case.unwritten:  # Named files have their own gate, and may be small.
        return PASS
    kind = kind_of_file_asked(case.task)
    if not kind or _has_file_of_kind(case, kind):
        return PASS
    said = f"The task may ask for a file ({kind}), but output/ has none of {_LEAST_DELIVERABLE_BYTES} bytes or more."
    return Finding(notes=[Note(said, for_manager=True)])


def _stand_ins(case: Case) -> list[str]:
    """Tells of each path under output/ for which there is only a file of the same name in another folder."""
    return [
        f"{name} was not written. {path} is taken for it, and may be another file."
        for name, path in case.declared.items()
        if path and name.startswith(OUTPUT) and posixpath.dirname(path) != posixpath.dirname(name)
    ]


def _file_fault(case: Case, path: str) -> Fault | None:
    if said := "is empty." if _is_empty(case, path) else _media_fault(case, path):
        return Fault(said)
    # A list with nothing to list may be a lone line end.
    if suffix_of(path) in TEXT and _is_blank(case, path):
        return Fault("is blank.", rejects=suffix_of(path) not in (".txt", ".csv", ".tsv", ".jsonl"))
    return None


def _is_blank(case: Case, path: str) -> bool:
    if case.sizes[path] > _MOST_BLANK_BYTES or posixpath.basename(path) in _MAY_BE_EMPTY:
        return False
    return not case.document(path).text.strip()


def _has_file_of_kind(case: Case, kind: str) -> bool:
    """Whether some output could be that file: it has the kind as its suffix, or is large enough."""
    for path in case.output_paths():
        least_bytes = 1 if suffix_of(path) == f".{kind}" else _LEAST_DELIVERABLE_BYTES
        if case.sizes[path] >= least_bytes:
            return True
    return False


def _is_empty(case: Case, path: str) -> bool:
    return not case.sizes[path] and posixpath.basename(path) not in _MAY_BE_EMPTY


def _media_fault(case: Case, path: str) -> str | None:
    suffix = suffix_of(path)
    if suffix == ".png":
        return png_fault(case.read(path))
    if suffix in _ARCHIVES:
        return zip_fault(case.read(path))
    if suffix == ".svg":
        content = case.read(path)
        draws = b"svg>" in content and _SVG_SHAPE.search(content)
        return None if draws else "is not an SVG that draws anything."
    if suffix == ".pdf" and case.sizes[path] < _LEAST_PDF_BYTES:
        return f"has only {case.sizes[path]} bytes, too few for a PDF."
    if suffix in _SIGNATURES and not case.read(path).startswith(_SIGNATURES[suffix]):
        return f"is not a {suffix[1:].upper()} file."
    return None
