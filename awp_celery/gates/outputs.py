"""The gates that ask whether the work is there: critique, deliverable_presence, file and deliverable."""

import posixpath
import re

from awp_celery.engine.delegation.deliverables import kind_of_file_asked
from awp_celery.gates.case import PASS, Case, Finding, suffix_of
from awp_celery.gates.formats import png_fault

_MOST_CRITIQUE_REJECTIONS = 3
_LEAST_DELIVERABLE_BYTES = 512
_LEAST_PDF_BYTES = 500
_MAY_BE_EMPTY = ("__init__.py", "py.typed", ".gitkeep")
_SIGNATURES = {
    ".jpg": b"\xff\xd8\xff",
    ".jpeg": b"\xff\xd8\xff",
    ".gif": b"GIF8",
    ".bmp": b"BM",
    ".webp": b"RIFF",
    ".pdf": b"%PDF-",
}
IMAGES = (".png", ".svg", ".jpg", ".jpeg", ".gif", ".bmp", ".webp")
_DRAWING = re.compile(rb"<(?:\w{1,20}:)?(?:path|rect|circle|ellipse|line|polyline|polygon|text|image|use)\b")


def critique(case: Case) -> Finding:
    if case.critique_mean is None or case.critique_mean >= case.critique_minimum:
        return PASS
    low = f"The last mean critique score is {case.critique_mean:.2f}, below {case.critique_minimum:g}."
    if case.critique_rejections >= _MOST_CRITIQUE_REJECTIONS:
        return Finding(notes=[f"waived after {_MOST_CRITIQUE_REJECTIONS} rejections: {low}"])
    if (kind := kind_of_file_asked(case.task)) and _has_deliverable(case, kind):
        return Finding(notes=[f"waived, because the {kind} that the task asks for exists: {low}"])
    return Finding(low, "Delegate the repair of the defects that the critic named.")


def deliverable_presence(case: Case) -> Finding:
    faults = [
        f"{path} is empty" if path else f"{name} is missing"
        for name, path in case.declared.items()
        if not path or _is_empty(case, path)
    ]
    remedy = "Have a worker write each such file under output/."
    return Finding(f"{'; '.join(faults[:10])}.", remedy) if faults else PASS


def file(case: Case) -> Finding:
    for path in case.output_paths():
        if fault := "is empty." if _is_empty(case, path) else _media_fault(case, path):
            remedy = "Have a worker make it properly, or remove it."
            return Finding(f"{path} {fault}", remedy, details={"violating_path": path})
    return PASS


def deliverable(case: Case) -> Finding:
    """Declared deliverables have their own gate, and may be small."""
    kind = None if case.declared else kind_of_file_asked(case.task)
    if not kind or _has_deliverable(case, kind):
        return PASS
    reason = f"The task asks for a file ({kind}), but output/ has none of {_LEAST_DELIVERABLE_BYTES} bytes or more."
    return Finding(reason, "Have a worker write it under output/.")


def _has_deliverable(case: Case, kind: str) -> bool:
    return any(
        case.sizes[path] >= (1 if suffix_of(path) == f".{kind}" else _LEAST_DELIVERABLE_BYTES)
        for path in case.output_paths()
    )


def _is_empty(case: Case, path: str) -> bool:
    return not case.sizes[path] and posixpath.basename(path) not in _MAY_BE_EMPTY


def _media_fault(case: Case, path: str) -> str | None:
    suffix = suffix_of(path)
    if suffix == ".png":
        return png_fault(case.read(path))
    if suffix == ".svg":
        content = case.read(path)
        return (
            None if b"svg>" in content and _DRAWING.search(content) else "is not an SVG that draws anything."
        )
    if suffix == ".pdf" and case.sizes[path] < _LEAST_PDF_BYTES:
        return f"has only {case.sizes[path]} bytes, too few for a PDF."
    if suffix in _SIGNATURES and not case.read(path).startswith(_SIGNATURES[suffix]):
        return f"is not a {suffix[1:].upper()} file."
    return None
