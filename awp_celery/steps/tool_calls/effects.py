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
from awp_celery.tools.types import ResultJson

# With these statuses a tool says that it did nothing. After any other error it may have acted.
_DECLINED = frozenset({400, 401, 403, 404, 429, 503})
# How many earlier calls an agent is told of, and how much of each one's arguments and result.
_MOST_TOLD = 50
TOLD_CHARS = 600
# How many of a delegate's calls its manager is told of, and how much of each.
_MOST_BRIEFED = 8
_BRIEF_CHARS = 150
_ADVICE = (
    "An earlier try at this task made the calls below, and their effects stand. Do not do them again in other "
    "words. If you repeat one exactly, you get its result below, and it does not act again."
)


def owner_of(run: RunSpec, spec: StepSpec, run_id: str) -> str:
    """The name of the list that holds a step's side effects. Every try at the same work gets the same name."""
    if run.drivers and run.lineage:
        return run.lineage
    place_in_tree = run.lineage or run_id
    first_step = original_of(spec.identity or spec.id)
    return f"{place_in_tree}/{first_step}"


class Effects:
    """One attempt's view of the list of side effects, and of which of them it has claimed."""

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
        """The name of the list that the agents which this step spawns have between them."""
        return self.owner if self._run.drivers else f"{self.owner}/agents"

    def of_call(
        self, call_id: str, tool: str, shown: str, digests: list[str], *, until_retry: bool = False
    ) -> Effect:
        """The list's entry for a call that is about to be made. `shown` is its arguments, for a model to read."""
        scope = self._until_retry if until_retry else None
        return Effect(
            run=self._lease.run,
            call=call_id,
            tool=tool,
            arguments=shown,
            digests=digests,
            step=self._lease.step,
            drivers=self._run.drivers,
            scope=scope,
        )

    def claim(self, effects: Iterable[Sequence[str]]) -> None:
        """Note that this attempt has made or been given these effects, each a run's id and a call id."""
        for run_id, call_id in effects:
            self.claimed[run_id, call_id] = None

    def earlier(self, call_id: str, digests: Iterable[str], unless_under: str | None = None) -> Effect | None:
        """Claim and give the effect that this call would repeat, if there is one.

        An effect of this run whose call id begins with `unless_under` is passed over.
        """
        same = [effect for effect in self._unclaimed() if not set(effect.digests).isdisjoint(digests)]
        # A call that was itself begun before is the journal's to deal with.
        is_own = any((effect.run, effect.call) == (self._lease.run, call_id) for effect in same)
        if unless_under:
            same = [
                each for each in same if each.run != self._lease.run or not each.call.startswith(unless_under)
            ]
        if is_own or not same:
            return None
        first = same[0]
        self.claim([(first.run, first.call)])
        return first

    def told(self, is_harmless: Callable[[str], bool]) -> str:
        """A section for the prompt of a conversation that starts after earlier tries have acted.

        It leaves out the tools whose name `is_harmless` accepts, and is empty if nothing remains.
        """
        if self._is_first_try():
            return ""
        by_its_agents = [] if self._run.drivers else self._read(self.owner_of_agents)
        listed = [*self._unclaimed(), *by_its_agents]
        # Format 1 did not note which tool an unfinished call was for.
        done = [effect for effect in listed if effect.tool and not is_harmless(effect.tool)]
        if not done:
            return ""
        lines = [_line(effect) for effect in done[-_MOST_TOLD:]]
        if len(done) > _MOST_TOLD:
            lines.insert(0, f"- {len(done) - _MOST_TOLD} earlier calls, which are not shown")
        return prompts.titled("Already Done", prompts.join(_ADVICE, "\n".join(lines)))

    def made_so_far(self) -> str:
        """The latest side effects of the step's work, in one line for its manager."""
        if not self.claimed:
            return ""
        made = self._read(self.owner)
        parts = [cut_middle(f"{each.tool} {each.arguments}", _BRIEF_CHARS) for each in made[-_MOST_BRIEFED:]]
        if len(made) > _MOST_BRIEFED:
            parts.insert(0, f"{len(made) - _MOST_BRIEFED} earlier ones")
        return "; ".join(parts)

    def _is_first_try(self) -> bool:
        """Whether nothing can have tried this work before, so that the list need not be read."""
        lease = self._lease
        if lease.generation or lease.recorded_calls:
            return False
        if self._run.lineage or self._spec.identity:
            return False
        return original_of(lease.step) == lease.step

    def _unclaimed(self) -> list[Effect]:
        return [effect for effect in self._claimable if (effect.run, effect.call) not in self.claimed]

    @property
    def _until_retry(self) -> str:
        """The scope of an effect that holds only until a `retry`, which schedules the step anew."""
        return f"{self._lease.run}|{self._lease.scheduled_seq}"

    @cached_property
    def _claimable(self) -> list[Effect]:
        """The effects that this attempt may claim, after those from a worker of format 1, which kept no list."""
        listed = [effect for effect in self._read(self.owner) if self._may_claim(effect)]
        known = {effect.call for effect in listed}
        unlisted = [
            each for each in self._format1.effects() if each.call not in known and not _was_declined(each)
        ]
        return [*unlisted, *listed]

    def _read(self, owner: str) -> list[Effect]:
        """The effects in a list that still hold, and that may really have acted."""
        holding = [each for each in self._store.effects(owner) if each.scope in (None, self._until_retry)]
        return [effect for effect in holding if not _was_declined(effect)]

    def _may_claim(self, effect: Effect) -> bool:
        """Whether an effect stands for this step's work, and not for that of an agent spawned beside it."""
        drivers = self._run.drivers
        is_own = (effect.run, effect.step) == (self._lease.run, self._lease.step)
        if is_own or not drivers:
            return True
        # The two lines of drivers must part at two tries of one driver, and not at two different drivers.
        for (driver, its_try), (other_driver, other_try) in zip(drivers, effect.drivers, strict=False):
            if (driver, its_try) != (other_driver, other_try):
                return driver == other_driver
        return False


def _was_declined(effect: Effect) -> bool:
    if effect.record is None:
        return False
    result: ResultJson = effect.record["envelope"]
    return not result["ok"] and result["status"] in _DECLINED


def _line(effect: Effect) -> str:
    """One call and what came of it, for a prompt."""
    if effect.record is None:
        return f"- {effect.tool} {effect.arguments}: it was started, and its outcome is unknown"
    result = json.dumps(effect.record["envelope"], ensure_ascii=False)
    return f"- {effect.tool} {effect.arguments}: {cut_middle(result, TOLD_CHARS)}"
