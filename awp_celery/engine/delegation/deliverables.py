"""Which files a run owes, and which of the files it has made stands for each.

A run owes what its plan declares, and the paths that its task gives under the run's folders. Any other file that the
task names is a guess, which counts only if it was written. `Deliverables` matches names to files.
"""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from awp_celery.engine.delegation.task_files import LONGEST_NAME, mentions
from awp_celery.runlog.files import FileRef
from awp_celery.runlog.loop_outputs import Subtask

OUTPUT = "output/"
FINAL = "output/FINAL/"

# AWP's marks for the run's folders, as tasks and plans write them.
_MARKED_FOLDERS = {"_output_dir/": OUTPUT, "_workspace_dir/": "workspace/"}
_GIVEN_FOLDERS = ("workspace/inputs/", "workspace/context/")
# A plan is written by a model, and each name may be compared with every file.
_MOST_NAMES = 200


def owed_names(task: str, subtasks: Sequence[Subtask], given: Collection[str]) -> list[str]:
    """The names of the files that the run owes. `given` holds the paths of the files that it came with.

    They are the plan's `required_outputs`, and the paths to be written under the run's folders in the task. A plan
    with no `required_outputs` may give such paths in its words too.
    """
    required: list[str] = []
    texts: list[str] = []
    for subtask in subtasks:
        required += names_in(subtask.get("required_outputs"))
        texts += names_in(subtask.get("success_criteria"))
        texts += names_in(subtask.get("description"))
    read = [task] if required else [*texts, task]
    paths = [mention.name for text in read for mention in mentions(text) if mention.is_owed]
    # A file of the workspace that the run came with is there to be read.
    to_write = [path for path in _owed_paths(paths) if path.startswith(OUTPUT) or path not in given]
    return _distinct(_owed_paths([*required, *to_write]))


class Guesses(NamedTuple):
    """The files that the task names and the run does not owe."""

    # These are deliverables like any other.
    written: list[str]
    # These seem to be asked for, and leave a note.
    unwritten: list[str]


def guessed_names(
    task: str, owed: Sequence[str], given: Collection[str], made: Mapping[str, FileRef]
) -> Guesses:
    named = list(mentions(task))
    candidates = _owed_paths(mention.name for mention in named)
    files = Deliverables(owed, made)
    taken = {posixpath.basename(name) for name in files.found}
    written = [name for name in candidates if posixpath.basename(name) not in taken and files.locate(name)]
    taken.update(map(posixpath.basename, written))
    # With no spaces around it, or an unusual suffix, a name is known only by the file that has it.
    for path in made:
        name = posixpath.basename(path)
        if path.startswith(OUTPUT) and name not in taken and _is_named_in(task, name):
            written.append(name)
            taken.add(name)
    present = {*taken, *map(posixpath.basename, (*given, *made))}
    asked_for = _owed_paths(mention.name for mention in named if mention.may_be_wanted)
    wanted = [name for name in asked_for if name not in owed]
    unwritten = [
        name
        for name in wanted
        if not any(_is_named_in(name, other) for other in present) and not files.has_any_for(name)
    ]
    return Guesses(_distinct(written[:_MOST_NAMES]), unwritten)


def _is_named_in(text: str, name: str) -> bool:
    if "." not in name or name not in text:
        return False
    return bool(re.search(rf"(?<![\w.-]){re.escape(name)}(?!\.?\w)", text, re.ASCII))


def _distinct(names: Iterable[str]) -> list[str]:
    """The names, less each that is an earlier one with or without `output/`."""
    by_place: dict[str, str] = {}
    for name in names:
        by_place.setdefault(name.removeprefix(OUTPUT), name)
    return list(by_place.values())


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
        # By a member of a declared folder: its path below that folder.
        self._below_folder: dict[str, str] = {}
        for name in names:
            best = self.locate(name)
            members = [] if best else self._members(name)
            if members:
                self.found.update({member: member for member in members})
                self._below_folder.update(_below(name, members))
            else:
                self.found[name] = best

    def locate(self, name: str) -> str | None:
        """The path of the file that stands for a name, or None if there is no such file.

        The file at the declared path wins, unless it is empty and a copy that clashed with it is not. Of the others,
        one that is not empty wins, then one in the named folder, the deepest, and the newest.
        """
        name = _as_path(name)
        below_output = name.removeprefix(OUTPUT)
        wanted_ending = f"/{below_output}" if "/" in below_output else ""

        exact = (name, OUTPUT + name)
        own_folders = [posixpath.dirname(path) for path in exact]

        def rank(path: str) -> tuple[bool, bool, bool, bool, int, int]:
            is_in_place = path in exact or posixpath.dirname(path) in own_folders
            has_content = self._made[path].size > 0
            in_named_folder = f"/{path}".endswith(wanted_ending)
            depth = path.count("/")
            return is_in_place, has_content, path in exact, in_named_folder, depth, self._age_rank[path]

        return max(self._copies(name), key=rank, default=None)

    def has_any_for(self, name: str) -> bool:
        """Whether a file of that name was made, or one in a folder of that name."""
        return bool(self._copies(name) or self._members(name))

    def superseded(self) -> set[str]:
        """The paths of the copies that lost to another, and so are nobody's deliverable."""
        copies: set[str] = set()
        for name in self.found:
            copies.update(self._copies(name))
        return copies - set(self.found.values())

    def final(self) -> dict[str, FileRef]:
        """The deliverables that are not empty, by their path under FINAL. Two in one place keep all their folders."""
        refs = {name: self._made[path] for name, path in self.found.items() if path and self._made[path].size}
        places = {name: self._below_folder.get(name) or posixpath.basename(name) for name in refs}
        uses = Counter(places.values())
        final = {}
        for name, ref in refs.items():
            place = places[name] if uses[places[name]] == 1 else _with_folders(name)
            final[FINAL + place] = ref
        return final

    def _copies(self, name: str) -> list[str]:
        exact = [path for path in (name, OUTPUT + name) if path in self._made]
        alike = self._by_file_name.get(posixpath.basename(name), [])
        return [*exact, *(path for path in alike if path not in self._declared_paths)]

    def _members(self, name: str) -> list[str]:
        """The files in the folder of that name, or those that match it as a pattern."""
        pattern = name[:LONGEST_NAME]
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


def _below(folder: str, members: Iterable[str]) -> dict[str, str]:
    """Each member's path below the folder, which keeps the links between them whole. A pattern is no folder."""
    starts = (f"{folder}/", f"{OUTPUT}{folder}/")
    return {
        member: member.removeprefix(start)
        for member in members
        for start in starts
        if member.startswith(start)
    }


def _with_folders(name: str) -> str:
    """The name's path below output/, made unable to leave that folder."""
    return "/".join(part for part in name.removeprefix(OUTPUT).split("/") if part != "..")
