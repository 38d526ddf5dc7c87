"""Keeps a manager's prompt within `manager_context_budget_tokens`."""

from collections.abc import Sequence
from typing import NamedTuple

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.runlog.events import Json
from awp_celery.runlog.values import as_text, cut_middle

_CHARS_PER_TOKEN = 4
_TARGET_SHARE = 0.6
_LEAST_CHARS = 300


class Block(NamedTuple):
    text: str
    collapsed: str | None = None


def is_over(config: DelegationLoop, blocks: Sequence[Block], task: str, state: Json) -> bool:
    shown = [as_text(value) for name, value in state.items() if name != "task" and not name.startswith("_")]
    room = max(config.context_budget.total_chars // max(len(shown), 1), config.context_budget.min_per_entry)
    chars = sum(len(text) if len(text) <= room else config.context_budget.preview_chars for text in shown)
    chars += len(task) + sum(len(block.text) for block in blocks)
    budget = config.manager_context_budget_tokens * _CHARS_PER_TOKEN
    return 0 < budget * config.manager_context_compress_threshold < chars


def compressed(config: DelegationLoop, blocks: Sequence[Block], task: str) -> list[str]:
    room = max(0, int(config.manager_context_budget_tokens * _CHARS_PER_TOKEN * _TARGET_SHARE) - len(task))
    texts = [block.text if block.collapsed is None else block.collapsed for block in blocks if block.text]
    most = max(map(len, texts), default=0)
    while most > _LEAST_CHARS and sum(min(len(text), most) + 2 for text in texts) > room:
        most = max(_LEAST_CHARS, most * 9 // 10)
    return [cut_middle(text, most) for text in texts]
