"""Which files a run owes, and which of the files it has made stands for each."""

import posixpath
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from awp_celery.engine.delegation import wording
from awp_celery.runlog.events import Json
from awp_celery.runlog.files import FileRef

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
        (name for text in [*texts, task] for name in wording.marked_paths(text)),
        wording.files_to_write(task, {posixpath.basename(path) for path in given}),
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
