"""The side effects of a step's work, across all its attempts, its stand-in and its repairs.

Each call of a tool that must not act twice is listed before it runs. A later attempt that makes the same call claims
the listed one and gets its result. Each can be claimed once in an attempt, so a call that is made twice acts twice.

The agents that a step spawns have one list between them, since the next try of their driver may split the work
differently. One of them can claim its own effects, and those from an earlier try of a driver above it.
"""

import json
from collections.abc import Callable, Iterable, Sequence

from awp_celery.engine.kinship import original_of
from awp_celery.lazy import cached_property
from awp_celery.runlog.events import RunSpec, StepSpec
from awp_celery.runlog.values import cut_middle
from awp_celery.steps import prompts
from awp_celery.steps.format1 import Format1Records
from awp_celery.store.journal import Effect
from awp_celery.store.step_store import StepStore
from awp_celery.tools.types import Tool

# With these a tool says that it did nothing. After any other error it may have acted.
_DECLINED = frozenset({400, 401, 403, 404, 429, 503})
_MOST_TOLD = 50
TOLD_CHARS = 600
_MOST_BRIEFED, _BRIEF_CHARS = 8, 150
_ADVICE = (
    "An earlier try at this task made the calls below, and their effects stand. Do not do them again in other "
    "words. If you repeat one exactly, you get its result below, and it does not act again."
)


def owner_of(run: RunSpec, spec: StepSpec, run_id: str) -> str:
    """Names the list that a step's side effects are in. Every try at the same work gets the same name."""
    if run.drivers and run.lineage:
        return run.lineage
    return f"{run.lineage or run_id}/{original_of(spec.identity or spec.id)}"


class Effects:
    def __init__(self, store: StepStore, run: RunSpec, spec: StepSpec, format1: Format1Records) -> None:
        self._store = store
        self._lease = store.lease
        self._run = run
        self._spec = spec
        self._format1 = format1
        self.owner = owner_of(run, spec, store.lease.run)
        # The run and call id of each effect that this attempt has made or been given, in order.
        self.claimed: dict[tuple[str, str], None] = {}

    @property
    def owner_of_agents(self) -> str:
        return self.owner if self._run.drivers else f"{self.owner}/agents"

    def of_call(self, call_id: str, tool: Tool, shown: str, digests: list[str]) -> Effect:
        scope = self._scope if tool.cumulative == "until_retry" else None
        return Effect(
            self._lease.run,
            call_id,
            tool.name,
            shown,
            digests,
            None,
            self._lease.step,
            self._run.drivers,
            scope,
        )

    def claim(self, effects: Iterable[Sequence[str]]) -> None:
        for run_id, call_id in effects:
            self.claimed[run_id, call_id] = None

    def earlier(self, call_id: str, digests: Iterable[str]) -> Effect | None:
        """Claims the effect that this call would repeat, if there is one."""
        same = [effect for effect in self._unclaimed() if not set(effect.digests).isdisjoint(digests)]
        is_own = any((effect.run, effect.call) == (self._lease.run, call_id) for effect in same)
        if is_own or not same:  # Its own intent is the journal's to deal with.
            return None
        self.claim([(same[0].run, same[0].call)])
        return same[0]

    def told(self, is_harmless: Callable[[str], bool]) -> str:
        """A section for the prompt of a conversation that starts after earlier tries have acted."""
        lease = self._lease
        is_first_try = not (
            lease.generation or lease.recorded_calls or self._run.lineage or self._spec.identity
        )
        if is_first_try and original_of(lease.step) == lease.step:
            return ""
        by_its_agents = [] if self._run.drivers else self._read(self.owner_of_agents)
        done = [
            each for each in (*self._unclaimed(), *by_its_agents) if each.tool and not is_harmless(each.tool)
        ]
        if not done:
            return ""
        lines = [_line(effect) for effect in done[-_MOST_TOLD:]]
        if len(done) > _MOST_TOLD:
            lines.insert(0, f"- {len(done) - _MOST_TOLD} earlier calls, which are not shown")
        return prompts.titled("Already Done", prompts.join(_ADVICE, "\n".join(lines)))

    def made_so_far(self) -> str:
        """The latest of the effects, in a line for a manager."""
        if not self.claimed:
            return ""
        made = [cut_middle(f"{each.tool} {each.arguments}", _BRIEF_CHARS) for each in self._read(self.owner)]
        left_out = [f"{len(made) - _MOST_BRIEFED} earlier ones"] if len(made) > _MOST_BRIEFED else []
        return "; ".join([*left_out, *made[-_MOST_BRIEFED:]])

    def _unclaimed(self) -> list[Effect]:
        return [effect for effect in self._listed if (effect.run, effect.call) not in self.claimed]

    @property
    def _scope(self) -> str:
        return f"{self._lease.run}|{self._lease.scheduled_seq}"

    @cached_property
    def _listed(self) -> list[Effect]:
        listed = [effect for effect in self._read(self.owner) if self._may_claim(effect)]
        known = {effect.call for effect in listed}
        unlisted = [
            each for each in self._format1.effects() if each.call not in known and not _was_declined(each)
        ]
        return [*unlisted, *listed]

    def _read(self, owner: str) -> list[Effect]:
        listed = self._store.effects(owner)
        return [each for each in listed if each.scope in (None, self._scope) and not _was_declined(each)]

    def _may_claim(self, effect: Effect) -> bool:
        lease, drivers = self._lease, self._run.drivers
        if not drivers or (effect.run, effect.step) == (lease.run, lease.step):
            return True
        for (driver, its_try), (other_driver, other_try) in zip(drivers, effect.drivers, strict=False):
            if (driver, its_try) != (other_driver, other_try):
                return driver == other_driver
        return False


def _was_declined(effect: Effect) -> bool:
    if effect.record is None:
        return False
    envelope = effect.record["envelope"]
    return not envelope["ok"] and envelope["status"] in _DECLINED


def _line(effect: Effect) -> str:
    if effect.record is None:
        return f"- {effect.tool} {effect.arguments}: it was started, and its outcome is unknown"
    result = cut_middle(json.dumps(effect.record["envelope"], ensure_ascii=False), TOLD_CHARS)
    return f"- {effect.tool} {effect.arguments}: {result}"
