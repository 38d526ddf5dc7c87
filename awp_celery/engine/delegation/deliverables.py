"""Which files a run owes, and which of the files it has made stands for each."""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.files import FileRef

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


OUTPUT = "output/"
FINAL = "output/FINAL/"

_FOLDERS = {"_output_dir/": OUTPUT, "_workspace_dir/": "workspace/"}
_GIVEN = ("workspace/inputs/", "workspace/context/")
# A plan is written by a model, and each name may be compared with every file.
_MOST_NAMES = 200


def names_in(value: Any) -> list[str]:
    """A plan may give one text where a list is meant."""
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, str) and item.strip()][:_MOST_NAMES]


def declared(task: str, subtasks: Sequence[Json], given: Collection[str]) -> list[str]:
    """The plan's `required_outputs`; else the marked paths in the plan or the task; else what the task names."""
    texts = [
        text
        for subtask in subtasks
        for key in ("success_criteria", "description")
        for text in names_in(subtask.get(key))
    ]
    for names in (
        (name for subtask in subtasks for name in names_in(subtask.get("required_outputs"))),
        (name for text in [*texts, task] for name in marked_paths(text)),
        files_to_write(task, {posixpath.basename(path) for path in given}),
    ):
        if paths := [path for path in map(_as_path, names) if path != "." and not path.startswith(_GIVEN)]:
            return list(dict.fromkeys(paths))[:_MOST_NAMES]
    return []


class Deliverables:
    def __init__(self, names: Sequence[str], made: Mapping[str, FileRef]) -> None:
        """`made` is oldest first."""
        self._made = made
        self._age = {path: index for index, path in enumerate(made)}
        self._claimed = {path for name in names for path in (name, OUTPUT + name)}
        self._by_name: dict[str, list[str]] = defaultdict(list)
        for path in made:
            if path.startswith(OUTPUT):
                parts = posixpath.basename(path).split("__")  # a clash gives `<worker>__<name>`
                for start in range(len(parts)):
                    self._by_name["__".join(parts[start:])].append(path)
        # By declared name: the file that stands for it, if any.
        self.found: dict[str, str | None] = {}
        for name in names:
            best = self.locate(name)
            if not best and (members := self._members(name)):
                self.found.update({member: member for member in members})
            else:
                self.found[name] = best

    def locate(self, name: str) -> str | None:
        """The deepest copy that is not empty; of those equally deep, the newest."""
        name = _as_path(name)
        tail = f"/{name.removeprefix(OUTPUT)}" if "/" in name.removeprefix(OUTPUT) else ""

        def rank(path: str) -> tuple[bool, bool, int, int]:
            return self._made[path].size > 0, f"/{path}".endswith(tail), path.count("/"), self._age[path]

        return max(self._copies(name), key=rank, default=None)

    def superseded(self) -> set[str]:
        """Copies that lost to another, and so are nobody's deliverable."""
        return {path for name in self.found for path in self._copies(name)} - set(self.found.values())

    def final(self) -> dict[str, FileRef]:
        """By path under FINAL. Two deliverables with one file name keep their folders."""
        refs = {name: self._made[path] for name, path in self.found.items() if path and self._made[path].size}
        taken = Counter(map(posixpath.basename, refs))
        return {
            FINAL + (base if taken[base := posixpath.basename(name)] == 1 else _below_output(name)): ref
            for name, ref in refs.items()
        }

    def _copies(self, name: str) -> list[str]:
        own = (name, OUTPUT + name)
        alike = self._by_name.get(posixpath.basename(name), [])
        others = [path for path in alike if path not in self._claimed]
        return [*(path for path in own if path in self._made), *others]

    def _members(self, name: str) -> list[str]:
        """Of a declared folder or pattern."""
        patterns = [f"{start}{name[:300]}{end}" for start in ("", OUTPUT) for end in ("", "/*")]
        return [path for path in self._made if any(fnmatchcase(path, pattern) for pattern in patterns)]


def _below_output(name: str) -> str:
    return "/".join(part for part in name.removeprefix(OUTPUT).split("/") if part != "..")


def _as_path(name: str) -> str:
    name = name.strip().replace("\\", "/")
    for mark, folder in _FOLDERS.items():
        if name.startswith(mark):
            name = folder + name.removeprefix(mark)
    return posixpath.normpath(name).lstrip("/") or "."
