"""What the script `append_decision` is told of each event that the engine has decided on.

The script never decodes an event's data. So whatever it must act on, such as the step to schedule or the index to
enter the event in, is picked out here.
"""

from collections.abc import Mapping
from typing import Literal, Required, TypedDict

from awp_celery.read_only import as_dict
from awp_celery.runlog.digests import SHORT_SHA, sha_of
from awp_celery.runlog.events import Draft, Kind, RunSpec
from awp_celery.store.connection import Payloads, TaskMessage, encode

# The two indexes that hold events' data by name, for a whole run tree. Each is the name of a key.
Shelf = Literal["digests", "skills"]

_TOPIC_ID_CHARS = 16
_READ_BY_STEPS = (Kind.BOARD_POSTED, Kind.DIGEST_MADE, Kind.SKILL_STORED)


class ScriptDraft(TypedDict, total=False):
    kind: Required[Kind]
    # The event's data: see `Payloads`.
    payload: Required[str]
    # What the event commits in the run's account, by resource.
    charges: Mapping[str, int]
    # The step that it schedules or settles.
    step: str
    # Of a step that it schedules: its kind, its queue, its task message as JSON, and its first generation.
    role: str
    queue: str
    message: str
    generation: int
    # How a step or the run has ended.
    status: str
    reason: str
    # The id of a board post's topic.
    topic: str
    # Where a digest or a skill is indexed, and under what name.
    shelf: Shelf
    name: str


def script_draft(run_id: str, run: RunSpec, draft: Draft, payloads: Payloads) -> ScriptDraft:
    data = draft.data
    payload = payloads.add_event(data, in_one_piece=draft.kind in _READ_BY_STEPS)
    told: ScriptDraft = {"kind": draft.kind, "payload": payload}
    match draft.kind:
        case Kind.STEP_SCHEDULED:
            step = data["spec"]
            message = _task_message(run_id, run, draft)
            told["step"] = step["id"]
            told["role"] = message.role
            told["queue"] = message.queue
            told["message"] = encode(as_dict(message))
            told["generation"] = step.get("generation", 0)
            told["charges"] = step.get("charges", {})
        case Kind.STEP_CONCLUDED:
            told["charges"] = data["spec"].get("charges", {})
        case Kind.STEP_SETTLED:
            told["step"] = data["step"]
            told["status"] = data["status"]
        case Kind.RUN_ENDED:
            told["status"] = data["status"]
            if data.get("reason"):
                told["reason"] = data["reason"]
        case Kind.BOARD_POSTED:
            told["topic"] = topic_id(data["topic"])
        case Kind.DIGEST_MADE:
            told["shelf"] = "digests"
            told["name"] = data["sha"][:SHORT_SHA]
        case Kind.SKILL_STORED:
            told["shelf"] = "skills"
            told["name"] = data["name"]
    return told


def topic_id(topic: str) -> str:
    """What stands for a topic in the board's index. A model chooses the topic, so it may hold any character."""
    return sha_of(topic)[:_TOPIC_ID_CHARS]


def _task_message(run_id: str, run: RunSpec, scheduling: Draft) -> TaskMessage:
    step = scheduling.data["spec"]
    queue = step.get("queue", run.queue)
    home = None if queue == run.queue else run.queue
    return TaskMessage(
        run=run_id,
        step=step["id"],
        queue=queue,
        workflow=run.workflow,
        role=step["kind"],
        seat=step.get("seat"),
        home=home,
        priority=run.priority,
    )
