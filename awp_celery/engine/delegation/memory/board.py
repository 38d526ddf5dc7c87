"""The engine's side of the board: a post for each result, and the posts that are new to the manager."""

from collections.abc import Iterable, Mapping
from typing import TypedDict

from awp_celery.engine.delegation.memory.digests import confidence_of, one_line, short_key, summary_of
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog.event_data import AUTOMATIC, BoardPost
from awp_celery.runlog.events import Kind
from awp_celery.runlog.loop_inputs import Envelope

_POSTS_SHOWN = 20
_PAYLOAD_CHARS = 400
_FILES_NAMED = 20


class _ResultPayload(TypedDict, total=False):
    """The payload of the post for a delegate's result."""

    status: str
    confidence: float
    error: str
    summary: str
    subtask_id: str
    files_created: list[str]


class BoardPosts:
    """All posts on one run's board, in the order in which the loop learnt of them."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._posts: list[BoardPost] = []
        # How many of the steps' posts have been copied from the facts.
        self._taken = 0
        # The keys of the engine's own posts. A round that a `retry` finishes posts only what has changed.
        self._announced: set[str] = set()
        # By turn: how many posts there were when the manager was briefed for it.
        self._count_at_turn: dict[int, int] = {}

    def announce(self, turn: int, envelopes: Iterable[Envelope], results: Mapping[str, Json]) -> None:
        """Post each result of a round."""
        self._take_posts_of_steps()
        subtask_ids = {envelope["worker_id"]: envelope.get("subtask_id") for envelope in envelopes}
        for name, result in results.items():
            post = _post_for(name, result, subtask_ids.get(name))
            key = f"post:{turn}:{short_key(post)}"
            if key not in self._announced:
                self._announced.add(key)
                self._posts.append(post)
                self._flow.record(key, Kind.BOARD_POSTED, post)

    def new_at(self, turn: int) -> list[str]:
        """A line for each post since the briefing of the turn before, so a turn that is taken again misses none."""
        self._take_posts_of_steps()
        earlier_counts = [count for earlier, count in self._count_at_turn.items() if earlier < turn]
        already_shown = max(earlier_counts, default=0)
        self._count_at_turn[turn] = len(self._posts)
        return [_line_for(post) for post in self._posts[already_shown:][-_POSTS_SHOWN:]]

    def _take_posts_of_steps(self) -> None:
        posted = self._flow.facts.posts
        self._posts += posted[self._taken :]
        self._taken = len(posted)


def _line_for(post: BoardPost) -> str:
    payload = one_line(post["payload"], _PAYLOAD_CHARS)
    return f"- {one_line(post['topic'])} from {post['worker_id']}: {payload}"


def _post_for(name: str, result: Json, subtask_id: str | None) -> BoardPost:
    error = result.get("error")
    payload = _ResultPayload(status="error" if error else "ok", confidence=confidence_of(result))
    if error and one_line(error):
        payload["error"] = one_line(error)
    if summary := summary_of(result):
        payload["summary"] = summary
    if subtask_id:
        payload["subtask_id"] = subtask_id
    files = result.get("files_created")
    if files and isinstance(files, list):
        payload["files_created"] = [one_line(path) for path in files[:_FILES_NAMED]]
    subject = "worker_error" if error else "worker_result"
    return BoardPost(topic=f"{AUTOMATIC}{subject}:{name}", worker_id=name, payload=payload)
