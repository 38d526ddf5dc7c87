"""The tools `board.post`, `board.read` and `digest.fetch`. Every worker is sent them, so they say little."""

import re

from awp_celery.engine.delegation.memory.board import AUTOMATIC
from awp_celery.engine.delegation.memory.digests import SHORT_SHA
from awp_celery.json_object import Json
from awp_celery.runlog.events import Event
from awp_celery.tools.content import json_bytes
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Tool, parameters

_TOPIC_CHARS = 200
_PAYLOAD_BYTES = 16_000
_PAGE = 50
_MICROSECONDS = 1_000_000
_TEXT = {"type": "string"}


def _post(call: Call, args: Json) -> Json:
    scope, topic = call.scope, args["topic"]
    if not 0 < len(topic) <= _TOPIC_CHARS or topic.startswith(AUTOMATIC):
        raise ToolError(
            400, f"A topic has 1 to {_TOPIC_CHARS} characters and does not start with {AUTOMATIC}"
        )
    payload = args.get("payload", {})
    if json_bytes(payload) > _PAYLOAD_BYTES:
        raise ToolError(413, f"A payload takes {_PAYLOAD_BYTES:,} bytes. Write a file, and post its path.")
    entry = scope.secrets.redact({"topic": topic, "worker_id": scope.caller, "payload": payload})
    return {"entry_id": f"e{scope.store.post(call.id, entry)}"}


def _read(call: Call, args: Json) -> Json:
    scope = call.scope
    posts = scope.store.posts(_PAGE + 1, args.get("topic"), **_after(args.get("since")))
    entries: list[Json] = []
    room = scope.settings.limits.tool_result_bytes // 2  # a result that is cut would lose its ids
    for entry in map(_as_entry, posts[:_PAGE]):
        room -= json_bytes(entry)
        if entries and room < 0:
            break
        entries.append(entry)
    return {"entries": entries, **({"more": True} if len(posts) > len(entries) else {})}


def _after(since: str | float | None) -> dict[str, int]:
    text = str(since or 0)
    if re.fullmatch(r"e[0-9]{1,15}", text):
        return {"after_seq": int(text[1:])}
    if re.fullmatch(r"[0-9]{1,15}(\.[0-9]*)?", text):
        return {"after_stamp": round(float(text) * _MICROSECONDS)}
    raise ToolError(400, "`since` is the `id` or the `ts` of an entry.")


def _as_entry(post: Event) -> Json:
    fields = {name: post.data[name] for name in ("topic", "worker_id", "payload")}
    return {"id": f"e{post.seq}", "ts": post.stamp / _MICROSECONDS, **fields}


def _fetch(call: Call, args: Json) -> Json:
    scope, sha = call.scope, args["sha"].strip().lower()
    is_sha = re.fullmatch(f"[0-9a-f]{{{SHORT_SHA},64}}", sha)
    digest = scope.store.digest(sha) if is_sha else None
    if digest is None:
        raise ToolError(404, f"This run has no such digest. Give at least {SHORT_SHA} characters of its SHA.")
    if digest["run_id"] in scope.run.closed_digests:
        raise ToolError(
            403, "That digest may quote what forbidden_inheritance_keys withholds. Work without it."
        )
    return {"digest": digest}


TOOLS: tuple[Tool, ...] = (
    Tool(
        "board.post",
        "Tell the other workers.",
        parameters(["topic"], topic=_TEXT, payload={"type": "object"}),
        _post,
        repeatable=True,
        cumulative="until_retry",
    ),
    Tool(
        "board.read",
        "Read workers' posts. since: an entry id.",
        parameters(topic=_TEXT, since={"anyOf": [_TEXT, {"type": "number"}]}),
        _read,
        repeatable=True,
        read_only=True,
    ),
    Tool("digest.fetch", "Read a digest.", parameters(["sha"], sha=_TEXT), _fetch, True, read_only=True),
)
