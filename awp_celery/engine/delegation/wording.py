"""Reads from a task's words which files it asks for. In doubt it asks for none, so honest work is not refused."""

import re
from collections.abc import Collection, Iterator

_TOKEN = re.compile(r"[\w./'-]+|[;:!?\n]")
_FILE = re.compile(
    r"[\w./-]*\w\.(?:md|txt|rst|tex|bib|html?|css|csv|tsv|jsonl?|ya?ml|toml|xml|py|ipynb|sh|js|ts|sql|pdf"
    r"|png|jpe?g|gif|svg|webp|docx|xlsx|pptx|mp3|mp4|wav|zip)",
    re.IGNORECASE,
)
_PRODUCT = re.compile(r"[A-Z]\w*\.js|(?:node|vue|next|three|d3)\.js")
_MARKED = ("_output_dir/", "_workspace_dir/")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_STORING = _words("save store export put")
_DRAWING = _words("plot draw render")
_MAKING = _STORING | _DRAWING | _words("write create generate produce make build deliver")
_READING = _words("read reads load open from using given of")
_DENYING = _words("not never don't without how")
_FILLERS = _words("a an the new one single file files it me both")
_NAMING = _words("to into as named called")
_LINKS = _words("of about on for from in with that which and or to showing comparing using by")

_ALWAYS_FILES = _words("image picture chart pdf csv png svg spreadsheet video audio file")
# These can stand in the answer itself.
_SOMETIMES_FILES = _words("report table graph diagram document")
_MOST_ADJECTIVES = 4


def is_file_name(word: str) -> bool:
    return len(word) <= 300 and bool(_FILE.fullmatch(word)) and not _PRODUCT.fullmatch(word)


def files_mentioned(text: str) -> list[str]:
    return [word for clause in _clauses(text) for word in clause if is_file_name(word)]


def marked_paths(text: str) -> Iterator[str]:
    """Paths under `_output_dir` or `_workspace_dir`, less those that are to be read."""
    for clause in _clauses(text):
        before = ""
        for word in clause:
            if word.startswith(_MARKED) and "." in word and before not in _READING:
                yield word
            before = before if word.lower() in _FILLERS else word.lower()


def files_to_write(text: str, given: Collection[str]) -> Iterator[str]:
    """As in "write a.md and b.md" or "save it to c.csv". `given` are the names of files that the run came with."""
    for clause in _clauses(text):
        verb = before = ""
        for index, word in enumerate(clause):
            low = word.lower()
            if is_file_name(word):
                named = before in _NAMING or (before == "in" and verb in _STORING)
                if verb and (before == verb or (named and word.rpartition("/")[2] not in given)):
                    yield word
                    low = verb  # so that a list goes on
            elif low in _MAKING:
                verb = "" if _is_denied(clause, index) else low
            if low not in _FILLERS and not (low == "and" and before == verb):
                before = low


def kind_of_file_asked(text: str) -> str | None:
    """ "chart" for "draw a bar chart of sales", but nothing for "write a CSV parser" or "explain this graph"."""
    for clause in _clauses(text.lower()):
        verb, since = "", 0
        for index, word in enumerate(clause):
            since += 1
            if word in _MAKING:
                verb, since = "" if _is_denied(clause, index) else word, 0
            elif word == "as":
                since = 0
            elif word in _LINKS:
                since = _MOST_ADJECTIVES
            elif verb and since <= _MOST_ADJECTIVES and _is_a_file(verb, word, clause[index + 1 : index + 2]):
                return word.removesuffix("s")
    return None


def _is_a_file(verb: str, word: str, following: list[str]) -> bool:
    noun = word.removesuffix("s")
    ends_the_phrase = all(
        each in _LINKS or each.removesuffix("s") in _ALWAYS_FILES | _SOMETIMES_FILES for each in following
    )
    return ends_the_phrase and (
        noun in _ALWAYS_FILES or (noun in _SOMETIMES_FILES and verb in _STORING | _DRAWING)
    )


def _is_denied(clause: list[str], index: int) -> bool:
    return any(word.lower() in _DENYING for word in clause[max(0, index - 2) : index])


def _clauses(text: str) -> Iterator[list[str]]:
    clause: list[str] = []
    for found in _TOKEN.finditer(text):
        token = found[0]
        if word := token.strip("';:!?\n").rstrip(".'"):
            clause.append(word)
        if token[-1] in ".;!?\n":
            yield clause
            clause = []
    yield clause
