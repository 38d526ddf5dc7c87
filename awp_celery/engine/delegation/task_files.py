"""What the words of a task say about files.

File names are found in any script. Whether one is to be written is read from a few keywords, and in doubt it is not.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# The folders under which a path in a task is owed. The last two are AWP's marks.
_OWED_FOLDERS = ("output/", "./output/", "_output_dir/", "_workspace_dir/")
LONGEST_NAME = 300

# The vowels of Hindi, Thai and their relatives are marks, which are no letters to `\w`.
_MARKS = "\u0900-\u0963\u0966-\u0eff"
_TOKEN = re.compile(rf"[\w{_MARKS}./'-]+|[;:!?\n。；！？؟,，،]")
_COMMAS = (",", "，", "،")
_URL = re.compile(r"\b(?:https?|ftp)://[!-~]*[\w/]", re.ASCII)
# Hebrew, Arabic and the scripts of Asia, whose words may touch a path with no space between.
_JOINING = "\u0590-\u1cff\u3040-\ud7ff"
_SEAM = re.compile(
    rf"(?<=[{_JOINING}])(?=(?:output|_output_dir|_workspace_dir)/)"
    rf"|(?P<suffix>\.[A-Za-z][A-Za-z0-9]{{0,4}})(?=[{_JOINING}])"
)
_WORDS_BEFORE_NAME = re.compile(rf"[{_JOINING}]++(?=[A-Za-z])")
_ANY_SUFFIX = re.compile(r"[^./]\.[A-Za-z0-9]{1,10}$")
_FILE_NAME = re.compile(
    r"[\w./-]*\w\.(?:md|txt|rst|tex|bib|html?|css|csv|tsv|jsonl?|ya?ml|toml|xml|py|ipynb|sh|js|ts|sql|pdf"
    r"|png|jpe?g|gif|svg|webp|docx|xlsx|pptx|mp3|mp4|wav|zip)",
    re.IGNORECASE,
)
_PRODUCT_NAME = re.compile(r"[A-Z]\w*\.js|(?:node|vue|next|three|d3)\.js")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_STORING = _words("save store export put")
_DRAWING = _words("plot draw render")
_MAKING = _STORING | _DRAWING | _words("write create generate produce make build deliver")
_READING = _words(
    "read reads load open from using given of about explain summarize summarise review delete remove writes"
)
_DENYING = _words("not never don't without how nicht не لا")
_DENYING_UNSPACED = re.compile("不要|请勿|不需要|无需|ないで|不要です")
_EXCEPTING = _words("except besides but außer кроме")
# With one of these before it, a file may not be needed.
_HEDGING = _words("optional optionally if unless e.g example like such falls optionale если")
_ARTICLES = _words("a an the")
_ASKING = _words("what how why which when where")
_FILLERS = _words("a an the new one single file files it me both")
_LINKS = _words("of about on for from in with that which and or to showing comparing using by")

_ALWAYS_FILES = _words("image picture chart pdf csv png svg spreadsheet video audio file")
# These can stand in the answer itself.
_SOMETIMES_FILES = _words("report table graph diagram document")
# How many words after its verb a noun may stand, and how many before it a denial.
_REACH_OF_VERB = 4
_REACH_OF_DENIAL = 2


class Mention(NamedTuple):
    """A file that a text names."""

    name: str
    # Nothing says that it is only read, asked about or forbidden.
    may_be_wanted: bool
    # It is optional, an example, or not surely a file's name.
    is_doubtful: bool = False

    @property
    def is_owed(self) -> bool:
        return self.may_be_wanted and not self.is_doubtful and self.name.startswith(_OWED_FOLDERS)


def mentions(text: str) -> Iterator[Mention]:
    for clause in _clauses(text):
        if _is_question(clause):
            yield from (Mention(name, False) for word in clause if (name := _file_name(word)))
        else:
            yield from _mentions_in(clause)


def _mentions_in(clause: Sequence[str]) -> Iterator[Mention]:
    # What the words so far say of a name that comes next.
    is_read = is_denied = is_explained = is_hedged = False
    for index, word in enumerate(clause):
        lowered = word.lower()
        before = [each.lower() for each in clause[max(0, index - _REACH_OF_DENIAL) : index]]
        if name := _file_name(word):
            is_forbidden = is_denied or (_is_denied(clause, index) and not _EXCEPTING.intersection(before))
            # "Explain how to build a shed in output/guide.md" asks for the file after all.
            is_unwanted = is_read or is_forbidden or (is_explained and not name.startswith(_OWED_FOLDERS))
            is_surely_a_path = name.endswith("/") or bool(_ANY_SUFFIX.search(name))
            yield Mention(name, not is_unwanted, is_hedged or is_explained or not is_surely_a_path)
            continue
        if lowered in _MAKING:
            is_explained = "how" in before
            is_denied = _is_denied(clause, index) and not is_explained
        elif _DENYING_UNSPACED.search(word):
            is_denied = True
        elif lowered in _EXCEPTING or _starts_anew(clause, index):
            is_denied = False
        is_hedged = is_hedged or lowered in _HEDGING
        if lowered not in _FILLERS and lowered not in ("and", *_COMMAS):
            is_noun = bool(_ARTICLES.intersection(before[-1:]))  # As in "write a review".
            is_read = lowered in _READING and not is_noun


def _starts_anew(clause: Sequence[str], index: int) -> bool:
    """Whether this word follows a comma, and does not just go on with a list."""
    return index > 0 and clause[index - 1] in _COMMAS and clause[index].lower() not in ("and", "or", "nor")


def files_mentioned(text: str) -> list[str]:
    """All file names in the text, whatever it says of them."""
    return [mention.name for mention in mentions(text)]


def kind_of_file_asked(text: str) -> str | None:
    """The kind of file that the text asks for without naming it, or None.

    This is "chart" for "draw a bar chart of sales", but None for "write a CSV parser" or "explain this graph".
    """
    for clause in _clauses(text.lower()):
        if _is_question(clause):
            continue
        verb = ""
        distance = 0
        for index, word in enumerate(clause):
            distance += 1
            if word in _MAKING:
                verb = "" if _is_denied(clause, index) else word
                distance = 0
            elif word == "as":  # As in "deliver the figures for March as a CSV file".
                distance = 0
            elif word in _LINKS:  # What follows is no longer the verb's object.
                distance = _REACH_OF_VERB
            elif verb and distance <= _REACH_OF_VERB and _means_a_file(verb, clause, index):
                return word.removesuffix("s")
    return None


def _means_a_file(verb: str, clause: Sequence[str], index: int) -> bool:
    """Whether the word at `index` is a kind of file, and does not just describe the next word as in "CSV parser"."""
    if index + 1 < len(clause):
        following = clause[index + 1]
        is_file_noun = following.removesuffix("s") in _ALWAYS_FILES | _SOMETIMES_FILES
        if following not in _LINKS and following not in ("?", *_COMMAS) and not is_file_noun:
            return False
    noun = clause[index].removesuffix("s")
    if noun in _SOMETIMES_FILES:
        return verb in _STORING | _DRAWING
    return noun in _ALWAYS_FILES


def _file_name(word: str) -> str | None:
    if len(word) > LONGEST_NAME:
        return None
    if word.startswith(_OWED_FOLDERS):
        return None if word in _OWED_FOLDERS else word
    if joined := _WORDS_BEFORE_NAME.match(word):
        word = word[joined.end() :]
    return word if _FILE_NAME.fullmatch(word) and not _PRODUCT_NAME.fullmatch(word) else None


def _is_question(clause: Sequence[str]) -> bool:
    """Whether it asks to be told something. "Can you write a.md?" does not."""
    return len(clause) > 1 and clause[0].lower().removesuffix("'s") in _ASKING and clause[-1] == "?"


def _is_denied(clause: Sequence[str], index: int) -> bool:
    """Whether the verb at `index` asks for nothing, as in "do not write" or "how to write"."""
    before = clause[max(0, index - _REACH_OF_DENIAL) : index]
    return any(word.lower() in _DENYING for word in before)


def _clauses(text: str) -> Iterator[list[str]]:
    """The words of each sentence or line. A file name stays one word, and a question ends with the word "?"."""
    spaced = _SEAM.sub(r"\g<suffix> ", _URL.sub("URL", text))
    clause: list[str] = []
    for found in _TOKEN.finditer(spaced):
        token = found[0]
        if word := token.strip("';:!\n。；！？؟").rstrip(".'"):
            clause.append(word)
        if token[-1] in ".;!?\n。；！？؟" and word.lower() != "e.g":
            yield clause
            clause = []
    yield clause
