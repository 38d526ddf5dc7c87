"""What every manager is told about its answer, and how a sloppy one is read."""

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation import diagnosis
from awp_celery.engine.delegation.decisions import TRUNCATED, UnusableDecision, read_decision
from awp_celery.json_object import Json
from awp_celery.llm.json_reply import salvage_json
from awp_celery.llm.types import Reply
from awp_celery.steps import prompts

_FORMS = """\
{"decision": "delegate", "reasoning": "...", "delegations": [{"worker_id": "short_name", "instructions": "..."}]}
{"decision": "complete", "final_result": {"answer": "..."}, "confidence": 0.8}
{"decision": "fail", "reason": "...", "partial_result": {}}"""

_PLAN_FORM = (
    '{"decision": "plan", "subtasks": [{"id": "s1", "description": "...", "dependencies": [], '
    '"success_criteria": "...", "required_outputs": ["output/report.md"]}]}'
)

_DELEGATES = """The workers of one decision run at the same time. Each sees the task, earlier results and its own \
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
    """The block of a manager's system prompt that lists its decisions. It names only what the workflow has on."""
    forms = [_FORMS]
    explanations = [_DELEGATES]
    if config.planning.enabled:
        forms.append(_PLAN_FORM)
        explanations.append(_PLANNING)
    if config.diagnosis.enabled:
        forms.append(diagnosis.FORM)
    if config.critique.enabled:
        explanations.append(_CRITIQUE)
    if config.budget.max_depth:
        explanations.append(_SUBMANAGERS)
    opening = f"{prompts.JSON_ONLY} It is one of these:"
    return prompts.join("## Decision Format", opening, "\n".join(forms), *explanations)


def read_reply(reply: Reply) -> Json:
    """The JSON object in a manager's reply, mended if need be. It is marked if its end was cut off."""
    answer = salvage_json(reply.text)
    # A model that stopped by itself after a closing bracket has only miscounted them.
    reached_its_end = reply.ending != "length" and reply.text.rstrip("` \t\r\n").endswith(("}", "]"))
    if answer.get("_repaired") and not reached_its_end:
        return {**answer, TRUNCATED: True}
    return answer


def decision_problem(answer: Json) -> str | None:
    """What to tell a manager whose answer is no usable decision, or None if it is one."""
    try:
        read_decision(answer)
    except UnusableDecision as error:
        return str(error)
    return None
