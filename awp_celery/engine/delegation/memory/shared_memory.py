"""What one manager's rounds leave for its later turns, its parent and later runs."""

from collections.abc import Mapping, Sequence

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.delegation.memory import curation, digests
from awp_celery.engine.delegation.memory.board import Signals
from awp_celery.engine.delegation.memory.stored_skills import written_skills
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog.events import Kind, StepSpec

CURATE = "curate"
_MOST_ANTIPATTERNS = 50


class SharedMemory:
    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        assert workflow.loop is not None
        self._flow = flow
        self._config = workflow.loop
        self._signals = Signals(flow)
        # By turn, so that a round which a `retry` finishes replaces what it left before.
        self._findings: dict[int, digests.Findings] = {}
        self._digests: dict[int, Json] = {}
        self._failures: dict[int, dict[str, str]] = {}
        self._redundant: dict[str, str] = {}
        self._has_children = False
        self._induced_below: set[str] = set()
        self.digest_sha: str | None = None

    @property
    def has_digest(self) -> bool:
        return self.digest_sha is not None

    def after_round(self, turn: int, envelopes: Sequence[Json], results: Mapping[str, Json]) -> None:
        config = self._config
        if config.blackboard_enabled and config.blackboard_auto_post:
            self._signals.announce(turn, envelopes, results)
        if config.digest_enabled:
            self._make_digest(turn, results)
        given = envelopes if "skills" in config.worker_policy.manager_controlled else ()
        # The whole tree reads a stored skill, and as instructions.
        skills = {} if self._flow.facts.spec.quarantined else written_skills(given, results.values())
        for name, text in skills.items():
            key = f"skill:{turn}:{name}:{digests.sha_of(text)[:16]}"
            self._flow.record(key, Kind.SKILL_STORED, {"name": name, "text": text})
        self._failures[turn] = curation.failures(envelopes, results)
        for result in results.values():
            if result.get("_submanager"):
                self._has_children = True
                induced = digests.own_part(result).get("induced_tools")
                self._induced_below.update(map(str, induced) if isinstance(induced, list) else ())

    def note_redundant(self, envelopes: Sequence[Json]) -> None:
        self._redundant |= curation.redundancy(envelopes)

    def blocks(self, turn: int) -> list[str]:
        digest = self._digests[max(self._digests)] if self._digests else None
        own = digests.describe(digest) if digest else []
        if isinstance(parent := self._flow.facts.spec.state.get("__parent_digest_sha"), str):
            own.append(f"Your manager's digest is {parent[: digests.SHORT_SHA]}.")
        sections = {
            "SIBLING SIGNALS": self._signals.new_at(turn),
            "MY DIGEST": own,
            "CHILDREN DIGESTS": digests.name_children(digest)
            if digest and self._config.digest_max_depth
            else [],
        }
        return ["\n".join([f"## {title}", *lines]) for title, lines in sections.items() if lines]

    async def finish(self) -> Json:
        """Keys for the loop's result."""
        flow = self._flow
        if self.digest_sha:
            flow.set_state("_digest_sha", self.digest_sha)
        induced = {name for name in flow.facts.generated_tools if ".induced_" in name}
        keys = {
            "_digest_sha": self.digest_sha,
            "induced_tools": sorted(induced | self._induced_below),
            "curation_report": await self._curate(),
        }
        return {name: value for name, value in keys.items() if value}

    def _make_digest(self, turn: int, results: Mapping[str, Json]) -> None:
        facts = self._flow.facts
        self._findings[turn] = digests.findings(turn, results)
        digest = self._digests[turn] = digests.digest_of(
            facts.run_id, facts.spec.task, list(self._findings.values())
        )
        sha = self.digest_sha = digests.sha_of(digest)
        self._flow.record(f"digest:{sha}", Kind.DIGEST_MADE, {"sha": sha, "digest": digest})

    async def _curate(self) -> Json | None:
        flow = self._flow
        is_root = flow.facts.spec.parent is None
        if not (is_root and self._config.auto_curation_enabled) or flow.facts.stopping:
            return None
        failures = {sign: text for found in self._failures.values() for sign, text in found.items()}
        antipatterns = dict([*(failures | self._redundant).items()][-_MOST_ANTIPATTERNS:])
        # What a child has left shows only in the store.
        worthwhile = antipatterns or flow.facts.generated_tools or self._has_children
        if not (worthwhile or curation.lasting_facts(self._digests.values())):
            return None
        flow.outdate([CURATE])
        last_turn = max(self._failures, default=0)
        outcome = await flow.step(
            StepSpec(CURATE, CURATE, CURATE, [last_turn + 1], input={"antipatterns": antipatterns})
        )
        if outcome.ok:
            return {**outcome.output, "errors": []}
        return {**curation.NOTHING_CURATED, "errors": [outcome.message or outcome.reason]}
