"""Which files a run owes, and which of the files it has made stands for each.

The names come from the manager's plan, or else from the words of the task. Those are read by English keywords. In
doubt a task asks for no file, so that honest work is not refused. `Deliverables` then matches names to files.
"""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase

from awp_celery.runlog.files import FileRef
from awp_celery.runlog.loop_outputs import Subtask

OUTPUT = "output/"
FINAL = "output/FINAL/"

# AWP's marks for the run's folders, as tasks and plans write them.
_MARKED_FOLDERS = {"_output_dir/": OUTPUT, "_workspace_dir/": "workspace/"}
_GIVEN_FOLDERS = ("workspace/inputs/", "workspace/context/")
# A plan is written by a model, and each name may be compared with every file.
_MOST_NAMES = 200
_LONGEST_NAME = 300

_TOKEN = re.compile(r"[\w./'-]+|[;:!?\n]")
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
_READING = _words("read reads load open from using given of")
_DENYING = _words("not never don't without how")
_FILLERS = _words("a an the new one single file files it me both")
_NAMING = _words("to into as named called")
_LINKS = _words("of about on for from in with that which and or to showing comparing using by")

_ALWAYS_FILES = _words("image picture chart pdf csv png svg spreadsheet video audio file")
# These can stand in the answer itself.
_SOMETIMES_FILES = _words("report table graph diagram document")
# How many words after its verb a noun may stand, and how many before it a denial.
_REACH_OF_VERB = 4
_REACH_OF_DENIAL = 2


def declared_names(task: str, subtasks: Sequence[Subtask], given: Collection[str]) -> list[str]:
    """The names of the files that the run owes. `given` holds the paths of the files that it came with.

    They are the plan's `required_outputs`; else the marked paths in the plan or the task; else what the task says
    to write.
    """
    required: list[str] = []
    texts: list[str] = []
    for subtask in subtasks:
        required += names_in(subtask.get("required_outputs"))
        texts += names_in(subtask.get("success_criteria"))
        texts += names_in(subtask.get("description"))
    given_names = {posixpath.basename(path) for path in given}
    return (
        _owed_paths(required)
        or _owed_paths(_marked_paths([*texts, task]))
        or _owed_paths(_files_to_write(task, given_names))
    )


def names_in(value: object) -> list[str]:
    """The texts in a field of a plan that are not blank. A plan may give one text where a list is meant."""
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, str) and item.strip()][:_MOST_NAMES]


def _owed_paths(names: Iterable[str]) -> list[str]:
    paths = dict.fromkeys(map(_as_path, names))
    return [path for path in paths if path != "." and not path.startswith(_GIVEN_FOLDERS)][:_MOST_NAMES]


def _as_path(name: str) -> str:
    name = name.strip().replace("\\", "/")
    for mark, folder in _MARKED_FOLDERS.items():
        if name.startswith(mark):
            name = folder + name.removeprefix(mark)
    return posixpath.normpath(name).lstrip("/") or "."


class Deliverables:
    """Matches the declared names to the files that a run has made."""

    def __init__(self, names: Sequence[str], made: Mapping[str, FileRef]) -> None:
        """`made` holds the run's files by path, oldest first."""
        self._made = made
        self._age_rank = {path: index for index, path in enumerate(made)}
        # A path that is declared itself cannot stand for another name.
        self._declared_paths = {*names, *(OUTPUT + name for name in names)}
        self._by_file_name = _outputs_by_file_name(made)
        # By declared name: the file that stands for it, if any. A folder or a pattern gives way to its members.
        self.found: dict[str, str | None] = {}
        for name in names:
            best = self.locate(name)
            members = [] if best else self._members(name)
            if members:
                self.found.update({member: member for member in members})
            else:
                self.found[name] = best

    def locate(self, name: str) -> str | None:
        """The path of the file that stands for a name, or None if there is no such file.

        Of several copies, one that is not empty wins, then one in the named folder, the deepest, and the newest.
        """
        name = _as_path(name)
        below_output = name.removeprefix(OUTPUT)
        wanted_ending = f"/{below_output}" if "/" in below_output else ""

        def rank(path: str) -> tuple[bool, bool, int, int]:
            has_content = self._made[path].size > 0
            in_named_folder = f"/{path}".endswith(wanted_ending)
            return has_content, in_named_folder, path.count("/"), self._age_rank[path]

        return max(self._copies(name), key=rank, default=None)

    def superseded(self) -> set[str]:
        """The paths of the copies that lost to another, and so are nobody's deliverable."""
        copies: set[str] = set()
        for name in self.found:
            copies.update(self._copies(name))
        return copies - set(self.found.values())

    def final(self) -> dict[str, FileRef]:
        """The deliverables that are not empty, by their path under FINAL. Two with one file name keep their folders."""
        refs = {name: self._made[path] for name, path in self.found.items() if path and self._made[path].size}
        uses = Counter(map(posixpath.basename, refs))
        final = {}
        for name, ref in refs.items():
            file_name = posixpath.basename(name)
            place = file_name if uses[file_name] == 1 else _with_folders(name)
            final[FINAL + place] = ref
        return final

    def _copies(self, name: str) -> list[str]:
        exact = [path for path in (name, OUTPUT + name) if path in self._made]
        alike = self._by_file_name.get(posixpath.basename(name), [])
        return [*exact, *(path for path in alike if path not in self._declared_paths)]

    def _members(self, name: str) -> list[str]:
        """The files in the folder of that name, or those that match it as a pattern."""
        pattern = name[:_LONGEST_NAME]
        patterns = (pattern, f"{pattern}/*", f"{OUTPUT}{pattern}", f"{OUTPUT}{pattern}/*")
        return [path for path in self._made if any(fnmatchcase(path, each) for each in patterns)]


def _outputs_by_file_name(paths: Iterable[str]) -> dict[str, list[str]]:
    """The paths under output/, by each file name that they may stand for.

    A submanager's file that clashes with another is renamed to `<delegate>__<name>`, and still stands for `<name>`.
    """
    by_file_name: dict[str, list[str]] = defaultdict(list)
    for path in paths:
        if path.startswith(OUTPUT):
            parts = posixpath.basename(path).split("__")
            for start in range(len(parts)):
                by_file_name["__".join(parts[start:])].append(path)
    return by_file_name


def _with_folders(name: str) -> str:
    """The name's path below output/, made unable to leave that folder."""
    return "/".join(part for part in name.removeprefix(OUTPUT).split("/") if part != "..")


# What the words of a task ask for.


def files_mentioned(text: str) -> list[str]:
    """All file names in the text, whatever it says of them."""
    names = []
    for clause in _clauses(text):
        names += [word for word in clause if _is_file_name(word)]
    return names


def kind_of_file_asked(text: str) -> str | None:
    """The kind of file that the text asks for without naming it, or None.

    This is "chart" for "draw a bar chart of sales", but None for "write a CSV parser" or "explain this graph".
    """
    for clause in _clauses(text.lower()):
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
        if following not in _LINKS and not is_file_noun:
            return False
    noun = clause[index].removesuffix("s")
    if noun in _SOMETIMES_FILES:
        return verb in _STORING | _DRAWING
    return noun in _ALWAYS_FILES


def _marked_paths(texts: Iterable[str]) -> Iterator[str]:
    """The paths under `_output_dir` or `_workspace_dir`, less those that are to be read."""
    marks = tuple(_MARKED_FOLDERS)
    for text in texts:
        for clause in _clauses(text):
            previous = ""
            for word in clause:
                if word.startswith(marks) and "." in word and previous not in _READING:
                    yield word
                if word.lower() not in _FILLERS:
                    previous = word.lower()


def _files_to_write(text: str, given_names: Collection[str]) -> Iterator[str]:
    """The file names in phrases such as "write a.md and b.md" or "save it to c.csv".

    In the second form a name among `given_names` does not count, since "write a reply to mail.txt" only reads it.
    """
    for clause in _clauses(text):
        verb = ""
        # The last word that was no filler.
        previous = ""
        for index, word in enumerate(clause):
            lowered = word.lower()
            if _is_file_name(word):
                is_target = previous in _NAMING or (previous == "in" and verb in _STORING)
                is_new_target = is_target and posixpath.basename(word) not in given_names
                if verb and (previous == verb or is_new_target):
                    yield word
                    lowered = verb  # The next name of a list then follows the verb too.
            elif lowered in _MAKING:
                verb = "" if _is_denied(clause, index) else lowered
            continues_list = lowered == "and" and previous == verb
            if lowered not in _FILLERS and not continues_list:
                previous = lowered


def _is_file_name(word: str) -> bool:
    return (
        len(word) <= _LONGEST_NAME and bool(_FILE_NAME.fullmatch(word)) and not _PRODUCT_NAME.fullmatch(word)
    )


def _is_denied(clause: Sequence[str], index: int) -> bool:
    """Whether the verb at `index` asks for nothing, as in "do not write" or "how to write"."""
    before = clause[max(0, index - _REACH_OF_DENIAL) : index]
    return any(word.lower() in _DENYING for word in before)


def _clauses(text: str) -> Iterator[list[str]]:
    """The words of each sentence or line. A file name stays one word."""
    clause: list[str] = []
    for found in _TOKEN.finditer(text):
        token = found[0]
        if word := token.strip("';:!?\n").rstrip(".'"):
            clause.append(word)
        if token[-1] in ".;!?\n":
            yield clause
            clause = []
    yield clause
