"""Whether work is new: a file with a content that it never had, or a finding that nobody has stated.

Findings are compared by their words, so a thorough paraphrase passes for new. That is the cheaper mistake: it costs a
round, while the other one costs the run.
"""

import json
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, auto
from itertools import accumulate, groupby

from awp_celery.engine.delegation.history import Round, Work
from awp_celery.engine.delegation.statements import (
    Passage,
    Statement,
    is_bookkeeping,
    is_doubtful,
    is_figure,
    passages_in,
    statements_of,
)
from awp_celery.json_object import Json
from awp_celery.runlog.files import FileRef, StoredRef, read_changes
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.values import is_number
from awp_celery.words import similarity, words

# Every replay reads each result again. One with more text than this that no earlier result has is taken to be new.
_MOST_READ_CHARS = 6000
# A statement is compared with the latest few that have its last term or one of its rarest, so its cost does not
# grow with the run.
_RAREST_TERMS = 4
_LATEST_WITH_A_TERM = 6
# A statement with this share of terms that an earlier one lacks is no rewording of it.
_SHARE_OF_NEW_TERMS = 0.5
# A statement is not of the same form as one that is more than so many times as long.
_MOST_TIMES_LONGER = 3
# A long result that is told again has a few sentences that look new. So the new must be this much of the reworded.
_NEW_PER_REWORDED = 0.5
# With no more confidence than this, another number in the same words is noise, such as the id of a failed request.
_NO_CONFIDENCE = 0.1
# One of these turns a statement into its opposite. "t" is what is left of "isn't".
_NEGATIONS = frozenset(
    ["no", "not", "t", "never", "cannot", "nicht", "kein", "pas", "не", "нет", "لا", "没有"]
)
# Words leave these out, but a repair of a formula or of code may change nothing else.
_OPERATOR = re.compile(r"(?<=\S )[-+*/%](?= )|[<>=!]=|[<>]")
# The state is copied here for delegates to read, which is nobody's work.
_CONTEXT_FOLDER = "workspace/context/"


class _Change(Enum):
    """How a statement differs from an earlier one, from least to most."""

    REWORDED = auto()
    OTHER_WORDS = auto()
    OTHER_PARTICULARS = auto()


class Findings:
    """All that some results have stated."""

    def __init__(self) -> None:
        self._passages: set[Passage] = set()
        self._stated: set[tuple[str, ...]] = set()
        self._wordings: set[tuple[str, ...]] = set()
        self._by_term: defaultdict[str, deque[Statement]] = defaultdict(
            lambda: deque(maxlen=_LATEST_WITH_A_TERM)
        )

    def add(self, result: Json, author: str) -> bool:
        """Take in a result, and say whether it states something new."""
        is_error = bool(result.get("error")) and not is_number(result["error"])
        if is_error and is_doubtful(result):
            return False  # All that stands beside the error is taken to describe it.
        passages = [each for each in passages_in(result, author) if each not in self._passages]
        self._passages.update(passages)
        lengths = accumulate(len(each.text) for each in passages)
        read = passages[: sum(length <= _MOST_READ_CHARS for length in lengths)]
        unseen = {each.terms: each for each in statements_of(read) if each.terms not in self._stated}
        candidates = list(unseen.values())
        if result.get("confidence", 1) <= _NO_CONFIDENCE:
            candidates = [each for each in candidates if _without_figures(each) not in self._wordings]
        is_new = len(read) < len(passages) or self._are_new(candidates)
        self._stated.update(unseen)
        self._wordings.update(map(_without_figures, unseen.values()))
        for statement in unseen.values():
            for term in statement.vocabulary:
                self._by_term[term].append(statement)
        return is_new

    def _are_new(self, statements: Iterable[Statement]) -> bool:
        terms = {_Change.REWORDED: 0, _Change.OTHER_WORDS: 0}
        for statement in statements:
            change = self._least_change(statement)
            if change is _Change.OTHER_PARTICULARS:
                return True
            terms[change] += len(statement.terms)
        new = terms[_Change.OTHER_WORDS]
        return new > 0 and new >= _NEW_PER_REWORDED * terms[_Change.REWORDED]

    def _least_change(self, statement: Statement) -> _Change:
        known = [term for term in dict.fromkeys(statement.terms) if term in self._by_term]
        if not statement.particulars.issubset(known):
            return _Change.OTHER_PARTICULARS
        rarest = sorted(known, key=lambda term: len(self._by_term[term]))[:_RAREST_TERMS]
        neighbours = {each for term in [*rarest, *known[-1:]] for each in self._by_term[term]}
        # Two earlier sentences may have been joined into this one.
        parts = [each.vocabulary for each in neighbours if each.vocabulary < statement.vocabulary]
        if len(parts) > 1 and frozenset().union(*parts) == statement.vocabulary:
            return _Change.REWORDED
        changes = [_change(earlier, statement) for earlier in neighbours]
        return min(changes, key=lambda change: change.value, default=_Change.OTHER_WORDS)


def _without_figures(statement: Statement) -> tuple[str, ...]:
    return tuple(term for term in statement.terms if not is_figure(term))


def _change(earlier: Statement, later: Statement) -> _Change:
    added = later.vocabulary - earlier.vocabulary
    if added & later.particulars or _has_other_figures(earlier, later):
        return _Change.OTHER_PARTICULARS
    if len(added) >= _SHARE_OF_NEW_TERMS * len(later.vocabulary) or _fills_same_form(earlier, later):
        return _Change.OTHER_WORDS
    if _NEGATIONS & earlier.vocabulary != _NEGATIONS & later.vocabulary:
        return _Change.OTHER_WORDS
    return _Change.REWORDED


def _has_other_figures(earlier: Statement, later: Statement) -> bool:
    """Whether the two differ in their numbers alone, if only in which stands where."""
    if len(earlier.terms) != len(later.terms):
        return False
    pairs = zip(earlier.terms, later.terms, strict=True)
    return all(one == other or (is_figure(one) and is_figure(other)) for one, other in pairs)


def _fills_same_form(earlier: Statement, later: Statement) -> bool:
    """Whether the later is the earlier with something else in some places, as the rows of a table are.

    Any of those words may be a name. Those of files and functions have no capitals, and nor have most scripts.
    """
    if len(earlier.terms) > _MOST_TIMES_LONGER * len(later.terms):
        return False
    form = _form_of(later, earlier)
    return None in form and form == _form_of(earlier, later)


def _form_of(statement: Statement, other: Statement) -> list[str | None]:
    """The statement's terms, with one blank for each run of those that the other lacks."""
    shared = (term if term in other.vocabulary else None for term in statement.terms)
    return [term for term, _ in groupby(shared)]


class FileVersions:
    """Every content that each path has had. Going back to one of them is no new work."""

    def __init__(self) -> None:
        self._by_path: dict[str, set[FileRef | None]] = {}

    def add(self, files: Mapping[str, FileRef | None]) -> bool:
        """Take in what a step left of the files that it changed, and say whether any of that is new."""
        is_new = False
        for path, ref in files.items():
            # A file that was made and deleted again has left nothing.
            if path.startswith(_CONTEXT_FOLDER) or (ref is None and path not in self._by_path):
                continue
            versions = self._by_path.setdefault(path, set())
            is_new |= ref not in versions
            versions.add(ref)
        return is_new


class Novelty:
    """What the rounds of one loop have brought so far."""

    def __init__(self, inputs: Mapping[str, StoredRef]) -> None:
        self._findings = Findings()
        self._files = FileVersions()
        self._files.add(read_changes(inputs))
        self._finished_subtasks: set[str] = set()
        # How many rounds have changed the files, and whether the last one did.
        self.revision = 0
        self._files_just_changed = False
        self._last_findings = ""

    def add(self, finished: Round, finished_subtasks: Iterable[str]) -> bool:
        """Take in a round, and say whether it did new work."""
        works = finished.works.values()
        answered = [work for work in works if work.outcome.ok]
        # These are lists, since each result must be taken in, also after one that is new.
        found = [self._findings.add(work.unmasked_result, work.name) for work in answered]
        changed = [self._files.add(_under_own_paths(work)) for work in works]
        newly_finished = set(finished_subtasks) - self._finished_subtasks
        self._finished_subtasks |= newly_finished
        # A check of files that have just changed is news, even in the words of the check before it.
        only_reads = bool(answered) and not any(work.files for work in works)
        checked = self._files_just_changed and only_reads and finished.key_findings != self._last_findings
        self._last_findings = finished.key_findings
        self._files_just_changed = any(changed)
        self.revision += any(changed)
        return any(found) or any(changed) or bool(newly_finished) or checked


def _under_own_paths(work: Work) -> dict[str, FileRef | None]:
    """The work's files, without the name that a submanager's are given where its parent has the path."""
    return {path.replace(f"{work.name}__", "", 1): ref for path, ref in work.files.items()}


def unchanged_share(facts: Facts, steps: Sequence[str], author: str) -> float:
    """How much a repair is like the version before it, from 0 to 1. `steps` gave the versions, and it is the last.

    One that changes a file or a small thing of great weight counts as quite unlike, whatever words it shares.
    """
    known: list[list[list[str]]] = []
    files = FileVersions()
    texts = []
    for step in steps:
        outcome = facts.steps[step].outcome
        assert outcome is not None
        details = sorted(filter(None, map(_details_of, passages_in(outcome.output, author))))
        is_new = files.add(facts.files.left_by(step)) or details not in known
        known.append(details)
        texts.append(_content_of(outcome.output))
    if is_new:
        return 0.0
    before, after = texts[-2:]
    is_reordered = sorted(words(before)) == sorted(words(after))
    return 1.0 if is_reordered else similarity(before, after)


def _details_of(passage: Passage) -> list[str]:
    """The passage's numbers, names, negations and operators, each kind in the order in which they stand."""
    details = []
    for statement in statements_of([passage]):
        weighty = statement.particulars | _NEGATIONS
        details += [term for term in statement.terms if term in weighty]
    return details + _OPERATOR.findall(passage.text)


def _content_of(result: Json) -> str:
    content = {name: value for name, value in result.items() if not is_bookkeeping(name, value)}
    return json.dumps(content, sort_keys=True, ensure_ascii=False)
