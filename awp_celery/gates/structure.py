"""The gates that read a deliverable as a document: cross_reference and structural_integrity."""

import re
from collections import Counter

from awp_celery.gates import prose
from awp_celery.gates.case import MARKDOWN, PASS, Case, Document, Finding, faulty_file, suffix_of
from awp_celery.gates.outputs import IMAGES

# A shorter document has no structure worth checking.
_LEAST_CHARS = 500
# A document is rejected from this many stray anchors, or this share of repeated paragraphs.
_STRAY_ANCHORS = 3
_DUPLICATE_SHARE = 0.2
_LEAST_PARAGRAPH_CHARS = 40

_REFERENCES = re.compile(
    r"^[#* \t\d.]{0,12}(?:references|bibliography|sources|works cited)[*: \t]{0,8}$",
    re.IGNORECASE | re.MULTILINE,
)
# A number in brackets that is neither an index, as in a[1], nor a link.
_CITATION = re.compile(r"(?<![\w!])\[([1-9]\d{0,2})\](?![(:])")
_NAMED_CITATION = re.compile(r"\[ref_\w{1,60}\]")
_BRACKETED_ENTRY = re.compile(r"^[-* \t]{0,8}\[(\d{1,3})\]", re.MULTILINE)
_LISTED_ENTRY = re.compile(r"\[(\d{1,3})\]|^[ \t]{0,8}(\d{1,3})[.)]", re.MULTILINE)
_FIGURE = re.compile(r"\b(?:Figure|Fig\.) ?(\d{1,3})\b", re.IGNORECASE)
# A figure of this document, as against "Figure 2 of" another.
_OWN_FIGURE = re.compile(rf"{_FIGURE.pattern}(?! (?:of|in|from)\b)", re.IGNORECASE)
_CAPTION = re.compile(
    rf"(?:^[*_> \t]{{0,8}}|!\[){_FIGURE.pattern}\*{{0,2}}[:.\]]", re.IGNORECASE | re.MULTILINE
)
_PICTURE = re.compile(r"!\[|<img\b|<svg\b|```mermaid")
_ANCHOR = re.compile(r"<a (?:id|name)=[\"']([^\"'<>\n]{1,200})")
_LINKED = re.compile(r"[(\"']#([^\s()\"']{1,200})")


def cross_reference(case: Case) -> Finding:
    """Rejects a document that cites a source which it does not list, or refers to a figure that cannot exist."""
    image_files = sum(suffix_of(path) in IMAGES for path in case.output_paths())
    for document in case.deliverables((*MARKDOWN, ".txt")):
        text = prose.without_code(document.text)
        images = max(image_files, len(_PICTURE.findall(document.text)))
        if fault := _unlisted_citation(text) or _figure_beyond(text, images):
            return faulty_file(document.path, fault)
    return PASS


def structural_integrity(case: Case) -> Finding:
    """Rejects Markdown that shows signs of having been pasted together from parts."""
    for document in case.deliverables(MARKDOWN):
        if len(document.text) < _LEAST_CHARS:
            continue
        text = prose.without_code(document.text)
        fault = (
            _stray_anchors(text) or _mixed_citations(text) or _duplicates(document) or _uncited_figure(text)
        )
        if fault:
            return faulty_file(document.path, fault)
    return PASS


def _unlisted_citation(text: str) -> str | None:
    if section := _REFERENCES.search(text):
        listed = {bracketed or plain for bracketed, plain in _LISTED_ENTRY.findall(text, section.end())}
    else:
        listed = set(_BRACKETED_ENTRY.findall(text))
    for number in _CITATION.findall(text):
        if number not in listed:
            return f"cites [{number}], which no References section lists."
    return None


def _figure_beyond(text: str, images: int) -> str | None:
    highest = max(map(int, _OWN_FIGURE.findall(text)), default=0)
    if highest > images:
        return f"refers to Figure {highest}, but there are {images} images."
    return None


def _stray_anchors(text: str) -> str | None:
    """Finds too many anchors that nothing links to, and that are not at a heading."""
    linked = set(_LINKED.findall(text))
    lines = [line for line in text.split("\n") if line.strip()]
    stray = []
    for index, line in enumerate(lines):
        if "<a " not in line:
            continue
        nearby = lines[max(0, index - 1) : index + 2]
        if not any(near.startswith("#") for near in nearby):
            stray += [name for name in _ANCHOR.findall(line) if name not in linked]
    if len(stray) >= _STRAY_ANCHORS:
        return f"has {len(stray)} stray anchors, such as {prose.quoted(stray[0])}."
    return None


def _mixed_citations(text: str) -> str | None:
    numbered = _CITATION.search(text)
    named = _NAMED_CITATION.search(text)
    if numbered and named:
        return f"mixes two styles of citation, {numbered[0]} and {named[0]}."
    return None


def _duplicates(document: Document) -> str | None:
    folded = (" ".join(paragraph.casefold().split()) for paragraph in prose.paragraphs(document.text))
    counts = Counter(paragraph for paragraph in folded if len(paragraph) >= _LEAST_PARAGRAPH_CHARS)
    repeated = counts.total() - len(counts)
    if repeated and repeated / counts.total() >= _DUPLICATE_SHARE:
        return f"repeats {repeated} of its {counts.total()} paragraphs."
    return None


def _uncited_figure(text: str) -> str | None:
    """Finds a figure that is mentioned nowhere but in its caption."""
    mentions = Counter(_FIGURE.findall(text))
    captions = Counter(_CAPTION.findall(text))
    for number, caption_count in captions.items():
        if mentions[number] == caption_count:
            return f"has a Figure {number} that its text never refers to."
    return None
