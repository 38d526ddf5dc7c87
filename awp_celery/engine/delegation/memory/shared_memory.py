"""What one manager's rounds leave for its later turns, for its parent and for later runs."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.delegation.memory import curation, digests
from awp_celery.engine.delegation.memory.board import BoardPosts
from awp_celery.engine.delegation.memory.stored_skills import written_skills
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.digests import SHORT_SHA, Digest, DigestMade, sha_of
from awp_celery.runlog.event_data import SkillStored
from awp_celery.runlog.events import Kind, StepSpec
from awp_celery.runlog.loop_inputs import CHILD_DIGESTS_BLOCK, CurateInput, Envelope
from awp_celery.runlog.loop_outputs import CurationCounts

_CURATE_STEP = "curate"
_MOST_ANTIPATTERNS = 50


class CurationReport(CurationCounts):
    errors: list[str | None]


class Remembered(TypedDict, total=False):
    """What the memory adds to the loop's result."""

    _digest_sha: str
    # The tools that were made from code which this run, or one below it, ran again and again.
    induced_tools: list[str]
    curation_report: CurationReport


class SharedMemory:
    """The board, the digests, the stored skills and the curation of one loop."""

    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        assert workflow.loop is not None
        self._flow = flow
        self._config = workflow.loop
        self._board = BoardPosts(flow)
        # These are by turn, so that a round which a `retry` finishes replaces what it left before.
        self._findings: dict[int, digests.Findings] = {}
        self._digests: dict[int, Digest] = {}
        self._failures: dict[int, dict[str, str]] = {}
        # The antipatterns of the rounds that were refused as repeats.
        self._redundant: dict[str, str] = {}
        self._has_children = False
        self._induced_by_children: set[str] = set()
        self.digest_sha: str | None = None

    @property
    def has_digest(self) -> bool:
        return self.digest_sha is not None

    @property
    def child_digests(self) -> list[str]:
        """The SHAs of the submanagers' digests that the manager is to be shown."""
        digest = self._latest_digest
        if digest is None or not self._config.digest_max_depth:
            return []
        return digest["child_digest_hashes"]

    @property
    def _latest_digest(self) -> Digest | None:
        return self._digests[max(self._digests)] if self._digests else None

    def after_round(self, turn: int, envelopes: Sequence[Envelope], results: Mapping[str, Json]) -> None:
        config = self._config
        if config.blackboard_enabled and config.blackboard_auto_post:
            self._board.announce(turn, envelopes, results)
        if config.digest_enabled:
            self._make_digest(turn, results)
        # The whole tree reads a stored skill, and as instructions.
        if not self._flow.facts.spec.quarantined:
            self._store_skills(turn, envelopes, results)
        self._failures[turn] = curation.failures(envelopes, results)
        for result in results.values():
            if result.get("_submanager"):
                self._note_child(result)

    def note_redundant(self, envelopes: Sequence[Envelope]) -> None:
        self._redundant |= curation.redundancy(envelopes)

    def blocks(self, turn: int) -> dict[str, str]:
        """By name: the text of each block that the memory adds to the turn's briefing."""
        digest = self._latest_digest
        own_digest = digests.describe(digest) if digest else []
        parent_sha = self._flow.facts.spec.state.get("__parent_digest_sha")
        if isinstance(parent_sha, str):
            own_digest.append(f"Your manager's digest is {parent_sha[:SHORT_SHA]}.")
        sections = [
            ("board", "SIBLING SIGNALS", self._board.new_at(turn)),
            ("digest", "MY DIGEST", own_digest),
            (CHILD_DIGESTS_BLOCK, "CHILDREN DIGESTS", digests.child_slots(self.child_digests)),
        ]
        return {name: "\n".join([f"## {title}", *lines]) for name, title, lines in sections if lines}

    async def finish(self) -> Remembered:
        """Run the curator if there is anything to keep, and give the fields for the loop's result."""
        remembered = Remembered()
        if self.digest_sha:
            self._flow.set_state("_digest_sha", self.digest_sha)
            remembered["_digest_sha"] = self.digest_sha
        induced_here = {name for name in self._flow.facts.generated_tools if ".induced_" in name}
        if induced := induced_here | self._induced_by_children:
            remembered["induced_tools"] = sorted(induced)
        if report := await self._curate():
            remembered["curation_report"] = report
        return remembered

    def _make_digest(self, turn: int, results: Mapping[str, Json]) -> None:
        facts = self._flow.facts
        self._findings[turn] = digests.findings(turn, results)
        digest = digests.digest_of(facts.run_id, facts.spec.task, list(self._findings.values()))
        sha = sha_of(digest)
        self._digests[turn] = digest
        self.digest_sha = sha
        self._flow.record(f"digest:{sha}", Kind.DIGEST_MADE, DigestMade(sha=sha, digest=digest))

    def _store_skills(self, turn: int, envelopes: Sequence[Envelope], results: Mapping[str, Json]) -> None:
        manager_gives_skills = "skills" in self._config.worker_policy.manager_controlled
        with_skills = envelopes if manager_gives_skills else ()
        in_format1 = self._flow.facts.created_in_format == 1
        for name, text in written_skills(with_skills, results.values(), in_format1=in_format1).items():
            key = f"skill:{turn}:{name}:{digests.short_key(text)}"
            self._flow.record(key, Kind.SKILL_STORED, SkillStored(name=name, text=text))

    def _note_child(self, result: Json) -> None:
        self._has_children = True
        induced = digests.own_part(result).get("induced_tools")
        if isinstance(induced, list):
            self._induced_by_children.update(map(str, induced))

    async def _curate(self) -> CurationReport | None:
        flow = self._flow
        if not (flow.facts.spec.stands_alone and self._config.auto_curation_enabled) or flow.facts.stopping:
            return None
        antipatterns = self._latest_antipatterns()
        # What a child has left shows only in the store, so any child makes the step worth running.
        is_worthwhile = antipatterns or flow.facts.generated_tools or self._has_children
        if not (is_worthwhile or curation.lasting_facts(self._digests.values())):
            return None
        flow.outdate([_CURATE_STEP])
        order = [max(self._failures, default=0) + 1]
        given = CurateInput(antipatterns=antipatterns)
        outcome = await flow.step(StepSpec(_CURATE_STEP, kinds.CURATE.name, _CURATE_STEP, order, input=given))
        if not outcome.ok:
            return {**curation.NOTHING_CURATED, "errors": [outcome.message or outcome.reason]}
        counts: CurationCounts = outcome.output
        return {**counts, "errors": []}

    def _latest_antipatterns(self) -> dict[str, str]:
        antipatterns: dict[str, str] = {}
        for of_round in self._failures.values():
            antipatterns |= of_round
        antipatterns |= self._redundant
        return dict(list(antipatterns.items())[-_MOST_ANTIPATTERNS:])
