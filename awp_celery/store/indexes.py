"""Which events are entered in an index as they are appended, and under what name."""

from awp_celery.engine.delegation.memory.digests import SHORT_SHA, sha_of
from awp_celery.json_object import Json
from awp_celery.runlog.events import Draft, Kind


def indexing(draft: Draft) -> Json:
    match draft.kind:
        case Kind.BOARD_POSTED:
            return {"topic": topic_id(draft.data["topic"])}
        case Kind.DIGEST_MADE:
            return {"shelf": "digests", "name": draft.data["sha"][:SHORT_SHA]}
        case Kind.SKILL_STORED:
            return {"shelf": "skills", "name": draft.data["name"]}
    return {}


def topic_id(topic: str) -> str:
    return sha_of(topic)[:16]
