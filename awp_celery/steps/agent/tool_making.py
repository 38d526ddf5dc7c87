"""Registers the tools that an agent lists under `tools_created`, having the model repair those that fail."""

import json
from collections import Counter
from collections.abc import Callable
from typing import Any

from awp_celery.json_object import Json
from awp_celery.steps import prompts
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.tools.generated.checks import REPAIRABLE

_FIELDS = ("name", "description", "parameters", "code", "required_secrets")
_COUNTER_OF = {
    "validation": "validation_failures",
    "import": "import_failures",
    "schema_mismatch": "schema_mismatches",
    "dry_run": "dry_run_failures",
    "policy": "policy_failures",
}
_COUNTERS = (
    "attempts",
    "successes",
    "cache_hits",
    *_COUNTER_OF.values(),
    "repair_attempts",
    "repair_successes",
)

# Asks the model, and gives its JSON answer if it has one.
Ask = Callable[[str], Json | None]


def with_tools_registered(result: Json, tools: ToolCalls, ask: Ask) -> Json:
    listed: Any = result.get("tools_created")
    specs = (
        [each for each in listed if isinstance(each, dict) and "code" in each]
        if isinstance(listed, list)
        else []
    )
    if not specs:
        return result
    counts: Counter[str] = Counter()
    registered = [
        _register({name: spec[name] for name in _FIELDS if name in spec}, tools, ask, counts)
        for spec in specs
    ]
    return {
        **result,
        "tools_registered": registered,
        "_tool_generation": {name: counts[name] for name in _COUNTERS},
    }


def _register(spec: Json, tools: ToolCalls, ask: Ask, counts: Counter[str]) -> Json:
    counts["attempts"] += 1
    repairs = 0
    while True:
        envelope = tools.call("tools.create", spec)
        category = None
        if not envelope["ok"]:
            category = envelope["data"].get(
                "category", "validation" if envelope["status"] == 400 else "policy"
            )
            counts[_COUNTER_OF[category]] += 1
        if category not in REPAIRABLE or repairs >= tools.grant.repair_attempts:
            break
        repairs += 1
        fixed = ask(
            f"This tool of yours was rejected: {envelope['error']}\n\n{json.dumps(spec, ensure_ascii=False)}\n\n"
            f'Correct it. {prompts.JSON_ONLY} Give "description", "parameters" and "code"; the name stays.'
        )
        spec = spec | {name: value for name, value in (fixed or {}).items() if name in _FIELDS[1:4]}
    ok, cache_hit = envelope["ok"], bool(envelope["data"].get("cache_hit"))
    counts.update(
        successes=ok, cache_hits=cache_hit, repair_attempts=repairs, repair_successes=ok and repairs > 0
    )
    report = {"registered": ok, "error": envelope["error"], "category": category, "cache_hit": cache_hit}
    return {**spec, **report, "repaired": ok and repairs > 0, "repair_attempts": repairs}
