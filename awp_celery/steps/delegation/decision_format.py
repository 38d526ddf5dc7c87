"""What every manager is told about its answer, and how a sloppy one is read."""

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation import diagnosis
from awp_celery.engine.delegation.decisions import UnusableDecision, read_decision
from awp_celery.json_object import Json
from awp_celery.llm.json_reply import salvage_json
from awp_celery.llm.types import Reply
from awp_celery.steps import prompts

_FORMS = """\
{"decision": "delegate", "reasoning": "...", "delegations": [{"worker_id": "short_name", "instructions": "..."}]}
{"decision": "complete", "final_result": {"answer": "..."}, "confidence": 0.8}
{"decision": "fail", "reason": "...", "partial_result": {}}"""

_PLAN = (
    '{"decision": "plan", "subtasks": [{"id": "s1", "description": "...", "dependencies": [], '
    '"success_criteria": "...", "required_outputs": ["output/report.md"]}]}'
)

_WORKERS = """The workers of one decision run at the same time. Each sees the task, earlier results and its own \
instructions. A delegation may also have "skills" (a list of Markdown texts), "output_contract" \
({"required_fields": [...], "description": "..."}), "temperature" and "tools_allowed". Without that, a worker \
can run Python and read and write files. You cannot choose models or budgets. "confidence" is a number from 0 to 1."""

_PLANNING = """Plan once, then give each delegation the "subtask_id" it works on. The files in "required_outputs" \
must exist, and are checked, before you can complete."""
_CRITIQUE = 'A critic scores each result. "required_tool_invocations" lists tools that a worker must call.'
_SUBMANAGERS = (
    'With "as_submanager": true, a large part gets a manager of its own and a share of your budget.'
)


def decision_format(config: DelegationLoop) -> str:
    forms = [
        _FORMS,
        _PLAN if config.planning.enabled else "",
        diagnosis.FORM if config.diagnosis.enabled else "",
    ]
    return prompts.join(
        "## Decision Format",
        f"{prompts.JSON_ONLY} It is one of these:",
        "\n".join(filter(None, forms)),
        _WORKERS,
        _PLANNING if config.planning.enabled else "",
        _CRITIQUE if config.critique.enabled else "",
        _SUBMANAGERS if config.budget.max_depth else "",
    )


def read_reply(reply: Reply) -> Json:
    answer = salvage_json(reply.text)
    # A model that stopped by itself after a closing bracket has only miscounted them.
    ended = reply.ending != "length" and reply.text.rstrip("` \t\r\n").endswith(("}", "]"))
    return {**answer, "_truncated": True} if answer.get("_repaired") and not ended else answer


def decision_problem(answer: Json) -> str | None:
    try:
        read_decision(answer)
    except UnusableDecision as error:
        return str(error)
    return None
