"""The side effects of a step's work, across all its attempts, its stand-in and its repairs.

Each call of a tool that must not act twice is listed before it runs. A later attempt that makes the same call claims
the listed one and gets its result. Each can be claimed once in an attempt, so a call that is made twice acts twice.
"""

import json
from collections.abc import Callable, Iterable, Sequence

from awp_celery.engine.kinship import original_of
from awp_celery.engine.values import cut_middle
from awp_celery.lazy import cached_property
from awp_celery.steps import prompts
from awp_celery.steps.context import StepContext
from awp_celery.steps.format1 import Format1Records
from awp_celery.store.records import Effect

# With these a tool says that it did nothing. After any other error it may have acted.
_DECLINED = frozenset({400, 401, 403, 404, 429, 503})
_MOST_TOLD = 50
TOLD_CHARS = 600
_ADVICE = (
    "An earlier try at this task made the calls below, and their effects stand. Do not do them again in other "
    "words. If you repeat one exactly, you get its result below, and it does not act again."
)


def owner_of(context: StepContext) -> str:
    return f"{context.run.lineage or context.lease.run}/{original_of(context.lease.step)}"


class Effects:
    def __init__(self, context: StepContext, format1: Format1Records) -> None:
        self._context = context
        self._format1 = format1
        self.owner = owner_of(context)
        # The run and call id of each effect that this attempt has made or been given, in order.
        self.claimed: dict[tuple[str, str], None] = {}

    def claim(self, effects: Iterable[Sequence[str]]) -> None:
        for run_id, call_id in effects:
            self.claimed[run_id, call_id] = None

    def earlier(self, call_id: str, digests: Iterable[str]) -> Effect | None:
        """Claims the effect that this call would repeat, if there is one."""
        same = [effect for effect in self._unclaimed() if not set(effect.digests).isdisjoint(digests)]
        is_own = any((effect.run, effect.call) == (self._context.lease.run, call_id) for effect in same)
        if is_own or not same:  # Its own intent is the journal's to deal with.
            return None
        self.claim([(same[0].run, same[0].call)])
        return same[0]

    def told(self, is_harmless: Callable[[str], bool]) -> str:
        """A section for the prompt of a conversation that starts after earlier tries have acted."""
        lease = self._context.lease
        is_first_try = not (lease.generation or lease.recorded_calls or self._context.run.lineage)
        if is_first_try and original_of(lease.step) == lease.step:
            return ""
        done = [effect for effect in self._unclaimed() if effect.tool and not is_harmless(effect.tool)]
        if not done:
            return ""
        lines = [_line(effect) for effect in done[-_MOST_TOLD:]]
        if len(done) > _MOST_TOLD:
            lines.insert(0, f"- {len(done) - _MOST_TOLD} earlier calls, which are not shown")
        return prompts.titled("Already Done", prompts.join(_ADVICE, "\n".join(lines)))

    def _unclaimed(self) -> list[Effect]:
        return [effect for effect in self._listed if (effect.run, effect.call) not in self.claimed]

    @cached_property
    def _listed(self) -> list[Effect]:
        context = self._context
        with context.clock.paused():
            listed = context.store.records.effects(context.lease.run, self.owner)
        known = {effect.call for effect in listed}
        unlisted = [effect for effect in self._format1.effects() if effect.call not in known]
        return [effect for effect in (*unlisted, *listed) if not _was_declined(effect)]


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
