"""Names what a request asks for whose cost cannot be bounded beforehand."""

import re

from awp_celery.json_object import Json
from awp_celery.llm.relay.body import Body, tools_in

# Each of these makes the provider read or do what the body does not show, or bill at a price that is not listed.
_FIELDS = (
    *("previous_response_id", "conversation", "background", "prompt", "prediction", "audio"),
    *("web_search_options", "search_parameters", "plugins", "models", "data_sources"),
    *("mcp_servers", "container", "context_management", "thread", "fallbacks"),
)
# The caller runs these tools itself. Any other kind runs at the provider, which bills for what it reads there.
_CALLERS_TOOLS = re.compile(
    r"function|custom|namespace|local_shell|apply_patch|computer|computer_use_preview"
    r"|(?:bash|text_editor|computer|memory)_\d{8}"
)
_VERSION = re.compile(r"_\d{8}$|_\d{4}_\d\d_\d\d$")


def unbounded_in(body: Body) -> list[str]:
    """The names of such fields and tools, as the setting `allow_unbounded` spells them."""
    fields = body.fields
    names = [name for name in _FIELDS if fields.get(name) not in (None, False, [], "")]
    if _only_clears(fields.get("context_management")):
        names.remove("context_management")
    if _member(fields, "resumption", "token"):
        names.append("resumption")
    if _member(fields, "prompt_cache_options", "ttl") not in (None, "30m"):
        names.append("prompt_cache_options.ttl")
    if fields.get("inference_geo") not in (None, "global"):
        names.append("inference_geo")
    if fields.get("speed") == "fast":
        names.append("speed")
    if body.model.endswith(":online"):
        names.append("web_search")
    if any(isinstance(item, dict) and item.get("type") == "item_reference" for item in body.items):
        names.append("item_reference")
    for tool in tools_in(fields):
        kind = str(tool.get("type") or "custom")
        if not _CALLERS_TOOLS.fullmatch(kind):
            names.append(_VERSION.sub("", kind))
    return list(dict.fromkeys(names))


def _member(fields: Json, name: str, key: str) -> object:
    value = fields.get(name)
    return value.get(key) if isinstance(value, dict) else None


def _only_clears(management: object) -> bool:
    """Whether Claude is asked only to drop parts of the prompt. Summing them up would be a further, hidden call."""
    edits = management.get("edits") if isinstance(management, dict) else None
    if not isinstance(edits, list):
        return False
    return all(isinstance(edit, dict) and str(edit.get("type")).startswith("clear_") for edit in edits)
