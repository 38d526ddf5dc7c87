"""The tool `repo.fact`, which finds the paragraphs of the input files that best match a query, by TF-IDF."""

import heapq
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from awp_celery.definition.files.text import decode
from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Tool, parameters
from awp_celery.tools.workspace import INPUTS
from awp_celery.words import keywords, position_of, searchable_words, words

_SUFFIXES = (".md", ".markdown", ".txt", ".rst", ".py", ".json", ".yaml", ".yml", ".csv", ".ini", ".cfg")
_SNIPPET_CHARS = 400
# A name in code, such as `max_tokens`, is one word.
_UNDERSCORE = "_"
_BLANK_LINES = re.compile(r"(\n\s*\n)")
# The common words of other languages are left to TF-IDF, which ranks them low.
_STOP_WORDS = frozenset(
    words(
        "a an and are as at be but by can did do does for from had has have how i if in into is it its no not "
        "of on or so that the their then there these they this to was we were what when where which who why "
        "will with you"
    )
)


@dataclass(frozen=True, slots=True)
class _Match:
    """A paragraph that has some of the query's words."""

    path: str
    offset: int
    text: str
    # How often it has each of those words.
    counts: Counter[str]


def _search(call: Call, args: Json) -> Json:
    terms = set(keywords(args["query"], keep=_UNDERSCORE)) - _STOP_WORDS
    total = 0
    matches = []
    # One pass for the query's words costs no more than an index would, and nothing can go stale.
    for path, offset, text in _paragraphs(call):
        total += 1
        if counts := Counter(word for word in searchable_words(text, keep=_UNDERSCORE) if word in terms):
            matches.append(_Match(path, offset, text, counts))
    spread = Counter(term for match in matches for term in match.counts)
    idf = {term: 1 + math.log((1 + total) / (1 + count)) for term, count in spread.items()}

    def score(match: _Match) -> float:
        return sum((1 + math.log(count)) * idf[term] for term, count in match.counts.items())

    snippets = []
    for match in heapq.nlargest(int(args["max_snippets"]), matches, key=score):
        rarest = max(match.counts, key=lambda term: idf[term])
        snippets.append({**_snippet(match, rarest), "score": round(score(match), 4)})
    return {"snippets": snippets, "count": len(snippets), "query": args["query"]}


def _paragraphs(call: Call) -> Iterator[tuple[str, int, str]]:
    """Each paragraph of the input files that are text, as its file's path, its offset there, and its text."""
    files = call.scope.files
    for path in files.paths():
        if not (path.startswith(f"{INPUTS}/") and path.lower().endswith(_SUFFIXES)):
            continue
        offset = 0
        for part in _BLANK_LINES.split(decode(files.read(path))):
            if not call.seconds_left or call.scope.interrupt.fired:
                raise ToolError(408, "The inputs were not searched in time. Allow repo.fact more time.")
            if part.strip():
                yield path.removeprefix(f"{INPUTS}/"), offset, part.rstrip()
            offset += len(part)


def _snippet(match: _Match, rarest: str) -> Json:
    """A match as the agent gets it. A long paragraph, such as a whole CSV file, is cut around its rarest word."""
    position = position_of(rarest, match.text) or 0
    start = 0
    if position + len(rarest) > _SNIPPET_CHARS:
        start = max(0, position - _SNIPPET_CHARS // 4)
    text = match.text[start : start + _SNIPPET_CHARS]
    return {"path": match.path, "offset": match.offset + start, "snippet": text}


TOOLS: tuple[Tool, ...] = (
    Tool(
        "repo.fact",
        "Find the paragraphs of the input files that best match some keywords.",
        parameters(
            ["query"],
            query={"type": "string"},
            max_snippets={"type": "integer", "minimum": 1, "maximum": 20, "default": 3},
        ),
        _search,
        repeatable=True,
        read_only=True,
    ),
)
