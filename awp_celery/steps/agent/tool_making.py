"""Registers the tools that an agent lists under `tools_created`, and has the model repair those that fail."""

import json
from collections import Counter
from collections.abc import Callable

from awp_celery.json_object import Json
from awp_celery.steps import prompts
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.tools.generated.checks import REPAIRABLE

# The fields of a tool spec that `tools.create` is given, and those of them that a repair may change.
_FIELDS = ("name", "description", "parameters", "code", "required_secrets")
_REPAIRED_FIELDS = ("description", "parameters", "code")
# AWP's counter for each category of failure.
_COUNTER_OF = {
    "validation": "validation_failures",
    "import": "import_failures",
    "schema_mismatch": "schema_mismatches",
    "dry_run": "dry_run_failures",
    "policy": "policy_failures",
}
# All of AWP's counters, as a result has them under `_tool_generation`.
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
    """Register the tools that a result lists, and give the result with AWP's report of how that went."""
    tool_specs = _listed_in(result)
    if not tool_specs:
        return result
    counts: Counter[str] = Counter()
    registered = [_register(tool_spec, tools, ask, counts) for tool_spec in tool_specs]
    return {
        **result,
        "tools_registered": registered,
        "_tool_generation": {name: counts[name] for name in _COUNTERS},
    }


def _listed_in(result: Json) -> list[Json]:
    """The tool specs under `tools_created`. An entry that has no code is passed over."""
    listed = result.get("tools_created")
    if not isinstance(listed, list):
        return []
    tool_specs = []
    for entry in listed:
        if isinstance(entry, dict) and "code" in entry:
            tool_specs.append({name: entry[name] for name in _FIELDS if name in entry})
    return tool_specs


def _register(tool_spec: Json, tools: ToolCalls, ask: Ask, counts: Counter[str]) -> Json:
    """Create one tool, with as many repairs as the grant allows, and give its entry for `tools_registered`."""
    repairs = 0
    while True:
        envelope = tools.call("tools.create", tool_spec)
        category = None
        if not envelope["ok"]:
            usual_category = "validation" if envelope["status"] == 400 else "policy"
            category = envelope["data"].get("category", usual_category)
            counts[_COUNTER_OF[category]] += 1
        if category not in REPAIRABLE or repairs >= tools.grant.repair_attempts:
            break
        repairs += 1
        tool_spec = _repaired(tool_spec, envelope["error"], ask)

    is_registered = envelope["ok"]
    is_cache_hit = bool(envelope["data"].get("cache_hit"))
    was_repaired = is_registered and repairs > 0
    counts["attempts"] += 1
    counts["successes"] += is_registered
    counts["cache_hits"] += is_cache_hit
    counts["repair_attempts"] += repairs
    counts["repair_successes"] += was_repaired
    return {
        **tool_spec,
        "registered": is_registered,
        "error": envelope["error"],
        "category": category,
        "cache_hit": is_cache_hit,
        "repaired": was_repaired,
        "repair_attempts": repairs,
    }


def _repaired(tool_spec: Json, error: str | None, ask: Ask) -> Json:
    """The tool spec with the model's corrections, or as it was if the model's answer cannot be read."""
    answer = ask(
        f"This tool of yours was rejected: {error}\n\n{json.dumps(tool_spec, ensure_ascii=False)}\n\n"
        f'Correct it. {prompts.JSON_ONLY} Give "description", "parameters" and "code"; the name stays.'
    )
    if answer is None:
        return tool_spec
    corrections = {name: value for name, value in answer.items() if name in _REPAIRED_FIELDS}
    return tool_spec | corrections
