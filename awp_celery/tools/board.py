"""The tools `board.post`, `board.read` and `digest.fetch`.

Every delegate is sent their descriptions, so those are kept short.
"""

import re
from typing import Any, NotRequired, TypedDict

from awp_celery.json_object import Json
from awp_celery.runlog.digests import SHORT_SHA
from awp_celery.runlog.event_data import AUTOMATIC, BoardPost
from awp_celery.runlog.events import Event
from awp_celery.tools.content import json_bytes
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Tool, parameters

_TOPIC_CHARS = 200
_PAYLOAD_BYTES = 16_000
_PAGE_SIZE = 50
_MICROSECONDS = 1_000_000
_TEXT = {"type": "string"}
_ENTRY_ID = re.compile(r"e[0-9]{1,15}")
_TIMESTAMP = re.compile(r"[0-9]{1,15}(\.[0-9]*)?")
_SHA_OR_ITS_START = re.compile(f"[0-9a-f]{{{SHORT_SHA},64}}")


class _Entry(TypedDict):
    """A board post as an agent is shown it."""

    id: str
    # When it was posted, in seconds.
    ts: float
    topic: str
    worker_id: str
    payload: Any


class _Page(TypedDict):
    entries: list[_Entry]
    more: NotRequired[bool]


def _post(call: Call, args: Json) -> Json:
    scope = call.scope
    topic = args["topic"]
    if not 0 < len(topic) <= _TOPIC_CHARS or topic.startswith(AUTOMATIC):
        raise ToolError(
            400, f"A topic has 1 to {_TOPIC_CHARS} characters and does not start with {AUTOMATIC}"
        )
    payload = args.get("payload", {})
    if json_bytes(payload) > _PAYLOAD_BYTES:
        raise ToolError(413, f"A payload takes {_PAYLOAD_BYTES:,} bytes. Write a file, and post its path.")
    post = scope.masked(BoardPost(topic=topic, worker_id=scope.caller, payload=payload), "a post")
    seq = scope.store.post(call.id, post)
    return {"entry_id": f"e{seq}"}


def _read(call: Call, args: Json) -> _Page:
    scope = call.scope
    # The one post beyond the page shows whether there are more.
    posts = scope.store.posts(_PAGE_SIZE + 1, args.get("topic"), **_start_of_page(args.get("since")))
    entries: list[_Entry] = []
    # The page stays well within the size limit, since a result that is cut would lose its ids.
    room = scope.settings.limits.tool_result_bytes // 2
    for entry in map(_as_entry, posts[:_PAGE_SIZE]):
        room -= json_bytes(entry)
        if entries and room < 0:
            break
        entries.append(entry)
    page = _Page(entries=entries)
    if len(posts) > len(entries):
        page["more"] = True
    return page


def _start_of_page(since: str | float | None) -> dict[str, int]:
    """The store's argument for reading on from an entry, which an agent names by its `id` or its `ts`."""
    text = str(since or 0)
    if _ENTRY_ID.fullmatch(text):
        return {"after_seq": int(text.removeprefix("e"))}
    if _TIMESTAMP.fullmatch(text):
        return {"after_stamp": round(float(text) * _MICROSECONDS)}
    raise ToolError(400, "`since` is the `id` or the `ts` of an entry.")


def _as_entry(event: Event) -> _Entry:
    post = event.read(BoardPost)
    return _Entry(
        id=f"e{event.seq}",
        ts=event.stamp / _MICROSECONDS,
        topic=post["topic"],
        worker_id=post["worker_id"],
        payload=post["payload"],
    )


def _fetch(call: Call, args: Json) -> Json:
    scope = call.scope
    sha = args["sha"].strip().lower()
    digest = scope.store.digest(sha) if _SHA_OR_ITS_START.fullmatch(sha) else None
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
    Tool(
        "digest.fetch",
        "Read a digest.",
        parameters(["sha"], sha=_TEXT),
        _fetch,
        repeatable=True,
        read_only=True,
    ),
)
