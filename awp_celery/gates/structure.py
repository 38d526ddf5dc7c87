"""The gates that read a deliverable as a document: cross_reference and structural_integrity."""

import re
from collections import Counter
from collections.abc import Callable, Iterable

from awp_celery.gates import prose
from awp_celery.gates.case import MARKDOWN, PASS, Case, Document, Finding, suffix_of
from awp_celery.gates.outputs import IMAGES

_LEAST_CHARS = 500
_STRAY_ANCHORS = 3
_DUPLICATE_SHARE = 0.2
_LEAST_PARAGRAPH_CHARS = 40

_REFERENCES = re.compile(
    r"^[#* \t\d.]{0,12}(?:references|bibliography|sources|works cited)[*: \t]{0,8}$",
    re.IGNORECASE | re.MULTILINE,
)
# Not an index such as a[1], and not a link.
_CITATION = re.compile(r"(?<![\w!])\[([1-9]\d{0,2})\](?![(:])")
_NAMED_CITATION = re.compile(r"\[ref_\w{1,60}\]")
_BRACKETED_ENTRY = re.compile(r"^[-* \t]{0,8}\[(\d{1,3})\]", re.MULTILINE)
_LISTED_ENTRY = re.compile(r"\[(\d{1,3})\]|^[ \t]{0,8}(\d{1,3})[.)]", re.MULTILINE)
_FIGURE = re.compile(r"\b(?:Figure|Fig\.) ?(\d{1,3})\b", re.IGNORECASE)
_OWN_FIGURE = re.compile(rf"{_FIGURE.pattern}(?! (?:of|in|from)\b)", re.IGNORECASE)
_CAPTION = re.compile(
    rf"(?:^[*_> \t]{{0,8}}|!\[){_FIGURE.pattern}\*{{0,2}}[:.\]]", re.IGNORECASE | re.MULTILINE
)
_PICTURE = re.compile(r"!\[|<img\b|<svg\b|```mermaid")
_ANCHOR = re.compile(r"<a (?:id|name)=[\"']([^\"'<>\n]{1,200})")
_LINKED = re.compile(r"[(\"']#([^\s()\"']{1,200})")


def cross_reference(case: Case) -> Finding:
    image_files = sum(suffix_of(path) in IMAGES for path in case.output_paths())

    def fault(document: Document) -> str | None:
        text = prose.without_code(document.text)
        images = max(image_files, len(_PICTURE.findall(document.text)))
        highest = max(map(int, _OWN_FIGURE.findall(text)), default=0)
        beyond = f"refers to Figure {highest}, but there are {images} images." if highest > images else None
        return _unlisted_citation(text) or beyond

    return _first(case.deliverables((*MARKDOWN, ".txt")), fault)


def structural_integrity(case: Case) -> Finding:
    def fault(document: Document) -> str | None:
        if len(document.text) < _LEAST_CHARS:
            return None
        text = prose.without_code(document.text)
        return (
            _stray_anchors(text) or _mixed_citations(text) or _duplicates(document) or _uncited_figure(text)
        )

    return _first(case.deliverables(MARKDOWN), fault)


def _first(documents: Iterable[Document], fault: Callable[[Document], str | None]) -> Finding:
    for document in documents:
        if found := fault(document):
            remedy = "Have a worker correct it."
            return Finding(f"{document.path} {found}", remedy, details={"violating_path": document.path})
    return PASS


def _unlisted_citation(text: str) -> str | None:
    if section := _REFERENCES.search(text):
        listed = {bracketed or plain for bracketed, plain in _LISTED_ENTRY.findall(text, section.end())}
    else:
        listed = set(_BRACKETED_ENTRY.findall(text))
    number = next((each for each in _CITATION.findall(text) if each not in listed), None)
    return f"cites [{number}], which no References section lists." if number else None


def _stray_anchors(text: str) -> str | None:
    """An anchor is in place if something links to it, or if it is at a heading."""
    linked, lines = set(_LINKED.findall(text)), [line for line in text.split("\n") if line.strip()]
    stray = [
        name
        for index, line in enumerate(lines)
        if "<a " in line and not any(near.startswith("#") for near in lines[max(0, index - 1) : index + 2])
        for name in _ANCHOR.findall(line)
        if name not in linked
    ]
    return (
        f"has {len(stray)} stray anchors, such as {prose.quoted(stray[0])}."
        if len(stray) >= _STRAY_ANCHORS
        else None
    )


def _mixed_citations(text: str) -> str | None:
    numbered, named = _CITATION.search(text), _NAMED_CITATION.search(text)
    return f"mixes two styles of citation, {numbered[0]} and {named[0]}." if numbered and named else None


def _duplicates(document: Document) -> str | None:
    folded = (" ".join(each.casefold().split()) for each in prose.paragraphs(document.text))
    counts = Counter(each for each in folded if len(each) >= _LEAST_PARAGRAPH_CHARS)
    repeated = counts.total() - len(counts)
    if repeated and repeated / counts.total() >= _DUPLICATE_SHARE:
        return f"repeats {repeated} of its {counts.total()} paragraphs."
    return None


def _uncited_figure(text: str) -> str | None:
    mentions, captions = Counter(_FIGURE.findall(text)), Counter(_CAPTION.findall(text))
    number = next((each for each in captions if mentions[each] == captions[each]), None)
    return f"has a Figure {number} that its text never refers to." if number else None
