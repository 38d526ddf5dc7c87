"""The gates that read a deliverable as a document: cross_reference and structural_integrity."""

import posixpath
import re
from collections import Counter
from urllib.parse import unquote

from awp_celery.gates import prose
from awp_celery.gates.case import MARKDOWN, Case, Document, Fault, Finding, judged, suffix_of
from awp_celery.gates.outputs import IMAGES

# A shorter document has no structure worth checking.
_LEAST_BYTES = 500
# A document is rejected from this many stray anchors, or this share of repeated paragraphs.
_STRAY_ANCHORS = 3
_DUPLICATE_SHARE = 0.2
_LEAST_PARAGRAPH_BYTES = 40

# A number in brackets that is neither an index, as in a[1], nor a link. Chinese and Japanese put no space before it.
_CITATION = re.compile(r"(?<![A-Za-z0-9_!\]\\])[\[［【](?!0)(\d{1,3})[\]］】](?![(:\[])")
_NAMED_CITATION = re.compile(r"\[ref_\w{1,60}\]")
_BRACKETED_ENTRY = re.compile(
    r"^(?:[-*+|>.\\ \t]|<[^<>\n]{1,80}>){0,12}[\[［【]\^?(\d{1,3})\\?[\]］】]", re.MULTILINE
)
# Sources that follow a label in one line, as in "Sources: [1] FAO; [2] UN".
_LINE_OF_ENTRIES = re.compile(r"^[^\n:：\[]{1,30}[:：][* ]{0,3}(\[1\] ?[^\s.,;。].*)", re.MULTILINE)
_NUMBERED_HEADING = re.compile(r"^#{1,6} \[?(\d{1,3})[.)\]]", re.MULTILINE)
_NUMBERED_ENTRY = re.compile(r"^[-*|(（ \t]{0,8}(\d{1,3})(?:[.)．、）]| ?[|–-] )", re.MULTILINE)
# In Chinese the sign also ends other words, such as "map" and "to try", so it must start a phrase.
_FIGURE_WORD = (
    r"\b(?:Figure|Fig\.|Figura|Abbildung|Abb\.|Рис\.|Рисун(?:ок|к[аеу])|(?:ال)?شكل|그림)"
    r"|(?:(?<![一-鿿])|(?<=[见見如从由在]))[图圖図]"
)
# A number such as 3.1 counts chapters, and says nothing of how many figures there are.
_FIGURE = re.compile(rf"(?:{_FIGURE_WORD}) ?(\d{{1,3}})(?![\dA-Za-z]|[.-]\d)", re.IGNORECASE)
# A figure of this document, as against "Figure 2 of" another.
_OWN_FIGURE = re.compile(rf"{_FIGURE.pattern}(?! (?:of|in|from|из|من|aus|von)\b)", re.IGNORECASE)
_CAPTION = re.compile(
    rf"(?:^[*_> \t]{{0,8}}|!\[){_FIGURE.pattern}\*{{0,2}}[:：.\]]", re.IGNORECASE | re.MULTILINE
)
# What comes before another work's figure, or before the English verb.
_NO_OWN_FIGURE = re.compile(r"(?:['’]s|\b(?:their|its|we|I|they|you)) $", re.IGNORECASE)
_REACH_BEFORE_FIGURE = 8
# A higher number is more likely an amount, as in "the sales figure 120".
_MOST_FIGURES = 50
_LOCAL_IMAGE = re.compile(r"!\[[^\[\]\n]{0,200}\]\((?P<path>[^\s():?#<]{1,300})[ )]")
_PICTURE = re.compile(r"!\[|<img\b|<svg\b|```mermaid")
_ANCHOR = re.compile(r"<a (?:id|name)=[\"']([^\"'<>\n]{1,200})")
_LINKED = re.compile(r"[(\"']#([^\s()\"']{1,200})")


def cross_reference(case: Case) -> Finding:
    """Rejects a document that cites a source which none lists, or refers to a figure that cannot exist."""
    image_files = sum(suffix_of(path) in IMAGES for path in case.output_paths())
    documents = list(case.deliverables((*MARKDOWN, ".txt")))
    file_names = {posixpath.basename(path) for path in (*case.sizes, *case.given)}
    # The sources may have a file of their own.
    shared = {int(number) for document in documents for number in _BRACKETED_ENTRY.findall(document.text)}

    def fault_in(document: Document) -> Fault | None:
        text = prose.without_code(document.text)
        images = max(image_files, len(_PICTURE.findall(document.text)))
        faults = [
            _unlisted_citation(document, text, shared),
            _figure_beyond(document, text, images),
            _absent_image(text, file_names),
        ]
        return max(filter(None, faults), key=lambda fault: fault.rejects, default=None)

    return judged(case, ((document.path, fault_in(document)) for document in documents))


def structural_integrity(case: Case) -> Finding:
    """Rejects Markdown that shows signs of having been pasted together from parts."""
    documents = (each for each in case.deliverables(MARKDOWN) if len(each.content) >= _LEAST_BYTES)
    return judged(case, ((document.path, _structure_fault(document)) for document in documents))


def _structure_fault(document: Document) -> Fault | None:
    text = prose.without_code(document.text)
    return _stray_anchors(text) or _mixed_citations(text) or _duplicates(document) or _uncited_figure(text)


def _cite(text: str, offset: int) -> str:
    return prose.cite_line(text, prose.line_at(text, offset))


def _unlisted_citation(document: Document, text: str, shared: set[int]) -> Fault | None:
    """Finds a `[n]` that no numbered list answers, under whatever heading."""
    citations = list(_CITATION.finditer(text))
    if not citations:
        return None
    # Sources follow what cites them. An earlier list counts only if there is no later one.
    entries = _NUMBERED_ENTRY.findall(text, citations[0].end()) or _NUMBERED_ENTRY.findall(text)
    numbers = [int(entry) for entry in entries]
    listed = {*shared, *numbers}
    for line in _LINE_OF_ENTRIES.findall(text):
        listed.update(map(int, _CITATION.findall(line)))
    if set(numbers) == {1}:  # Markdown numbers such a list by itself.
        listed.update(range(1, len(numbers) + 1))
    for citation in citations:
        if int(citation[1]) not in listed:
            place = prose.cite_line(document.text, prose.line_at(text, citation.start()))
            # A numbered heading may be that of a source, or just that of a section.
            has_heading = citation[1] in _NUMBERED_HEADING.findall(text, citations[-1].end())
            return Fault(
                f"cites {citation[0]}, which no list of sources has. {place}", rejects=not has_heading
            )
    return None


def _figure_beyond(document: Document, text: str, images: int) -> Fault | None:
    # A figure with a caption may be drawn in text, or be a table.
    drawn = set(map(int, _CAPTION.findall(text))) if "```" in document.text or "\n|" in text else set()
    for found in _OWN_FIGURE.finditer(text):
        number = int(found[1])
        before = text[max(0, found.start() - _REACH_BEFORE_FIGURE) : found.start()]
        if images < number <= _MOST_FIGURES and number not in drawn and not _NO_OWN_FIGURE.search(before):
            place = prose.cite_line(document.text, prose.line_at(text, found.start()))
            return Fault(f"refers to {found[0]}, but there are {images} images. {place}")
    return None


def _absent_image(text: str, file_names: set[str]) -> Fault | None:
    """Notes an image that the run does not have. The document may be meant for a folder that has it."""
    for image in _LOCAL_IMAGE.finditer(text):
        if posixpath.basename(unquote(image["path"])) not in file_names:
            return Fault(
                f"shows {image['path']}, which was not written. {_cite(text, image.start())}", rejects=False
            )
    return None


def _stray_anchors(text: str) -> Fault | None:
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
        first = next(anchor for anchor in _ANCHOR.finditer(text) if anchor[1] == stray[0])
        return Fault(f"has {len(stray)} stray anchors. {_cite(text, first.start())}")
    return None


def _mixed_citations(text: str) -> Fault | None:
    numbered = _CITATION.search(text)
    named = _NAMED_CITATION.search(text)
    if numbered and named:
        return Fault(
            f"mixes two styles of citation, {numbered[0]} and {named[0]}. {_cite(text, named.start())}"
        )
    return None


def _duplicates(document: Document) -> Fault | None:
    text = document.text
    # A length in bytes is fair to scripts that say more with each character.
    long = [each for each in prose.paragraphs(text) if len(each.encode()) >= _LEAST_PARAGRAPH_BYTES]
    wordings = [" ".join(paragraph.casefold().split()) for paragraph in long]
    by_wording = dict(zip(wordings, long, strict=True))
    repeated = len(long) - len(by_wording)
    if not repeated or repeated / len(long) < _DUPLICATE_SHARE:
        return None
    [(commonest, _)] = Counter(wordings).most_common(1)
    place = _cite(text, text.rfind(by_wording[commonest]))
    return Fault(f"repeats {repeated} of its {len(long)} paragraphs. {place}")


def _uncited_figure(text: str) -> Fault | None:
    """Notes a figure that is mentioned nowhere but in its caption."""
    mentions = Counter(_FIGURE.findall(text))
    captions = Counter(_CAPTION.findall(text))
    for caption in _CAPTION.finditer(text):
        if mentions[caption[1]] == captions[caption[1]]:
            said = f"has a figure that its text never refers to. {_cite(text, caption.start())}"
            return Fault(said, rejects=False)
    return None
