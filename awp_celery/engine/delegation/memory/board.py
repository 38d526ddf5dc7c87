"""The engine's side of the blackboard: a post for each result, and what is new to the manager."""

from collections.abc import Iterable, Mapping

from awp_celery.engine.delegation.memory.digests import confidence_of, one_line, sha_of, summary_of
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog.events import Kind

AUTOMATIC = "auto:"
_SHOWN = 20
_ENTRY_CHARS = 400
_FILES_NAMED = 20


class Signals:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._entries: list[Json] = []
        self._posts_taken = 0
        self._announced: set[str] = set()
        # By turn: how many entries there were when the manager was briefed for it.
        self._briefed: dict[int, int] = {}

    def announce(self, turn: int, envelopes: Iterable[Json], results: Mapping[str, Json]) -> None:
        self._take_posts()
        subtasks = {envelope["worker_id"]: envelope.get("subtask_id") for envelope in envelopes}
        for name, result in results.items():
            entry = _entry_for(name, result, subtasks.get(name))
            if (key := f"post:{turn}:{sha_of(entry)[:16]}") not in self._announced:
                self._announced.add(key)
                self._entries.append(entry)
                self._flow.record(key, Kind.BOARD_POSTED, entry)

    def new_at(self, turn: int) -> list[str]:
        """Since the turn before, so a turn that is taken again is told the same."""
        self._take_posts()
        start = max((count for earlier, count in self._briefed.items() if earlier < turn), default=0)
        self._briefed[turn] = len(self._entries)
        return [
            f"- {one_line(entry['topic'])} from {entry['worker_id']}: {one_line(entry['payload'], _ENTRY_CHARS)}"
            for entry in self._entries[start:][-_SHOWN:]
        ]

    def _take_posts(self) -> None:
        posts = self._flow.facts.posts
        self._entries += posts[self._posts_taken :]
        self._posts_taken = len(posts)


def _entry_for(name: str, result: Json, subtask_id: str | None) -> Json:
    error, files = result.get("error"), result.get("files_created")
    payload = {
        "status": "error" if error else "ok",
        "confidence": confidence_of(result),
        "error": error and one_line(error),
        "summary": summary_of(result),
        "subtask_id": subtask_id,
        "files_created": [one_line(each) for each in files[:_FILES_NAMED]] if isinstance(files, list) else [],
    }
    return {
        "topic": f"{AUTOMATIC}worker_{'error' if error else 'result'}:{name}",
        "worker_id": name,
        "payload": {field: value for field, value in payload.items() if value or field == "confidence"},
    }
