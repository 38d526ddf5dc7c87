"""The agents that a graph runs: a node's own, an added one, a classifier, and a tournament's judge."""

import json
from dataclasses import replace
from functools import partial

from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.definition.models.orchestration import Node
from awp_celery.engine.start import marked_fields
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.steps import prompts
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.contract import Contract, confidence_problem
from awp_celery.steps.agent.run import AgentCall
from awp_celery.steps.agent.team.lending import assignment_of
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.model_calls.calls import ModelChoice
from awp_celery.tools.access import Grant

_BUILT_IN_JUDGE = "You are the judge of a match between two answers. Weigh only how well each meets the goal."
_VERDICT_FORMAT = f'{prompts.JSON_ONLY} Give "reason", and then "winner", which is "A" or "B".'


def node_agent(attempt: Attempt) -> Outcome:
    node = attempt.node
    given, workflow = attempt.spec.input, attempt.workflow
    agent = workflow.named_agents[given["agent"]] if "agent" in given else workflow.agents[node.id]
    assignment = assignments.for_node(attempt, agent, needs_json=node.type == "classify")
    if given.get("read_only"):
        assignment = replace(assignment, grant=replace(assignment.grant, read_only=True))
    if node.type == "classify":
        assignment = _classifying(assignment, node)
    result, others = AgentCall(attempt, assignment).answer()
    if node.type == "classify":
        result = {**result, "label": _label(node, result)}
    return Outcome("complete", output=result, extra_state=others)


def added_agent(attempt: Attempt) -> Outcome:
    assignment = assignment_of(attempt)
    result, _ = AgentCall(attempt, assignment).answer()
    private = [f"{attempt.spec.name}.{field}" for field in marked_fields(assignment.agent)]
    return Outcome("complete", output=result, private=private)


def match_judge(attempt: Attempt) -> Outcome:
    """It sees the goal and the two answers, and nothing else of the run."""
    node = attempt.node
    answers = [
        prompts.titled(
            f"Answer {side}",
            json.dumps(attempt.privacy.hidden(attempt.spec.input[side], node.id), ensure_ascii=False),
        )
        for side in "AB"
    ]
    task = prompts.join(attempt.run.task, prompts.titled("Goal", node.description), *answers)
    contract = Contract(None, OutputValidation(), _verdict_problem)
    if node.judge:
        own = assignments.for_node(attempt, attempt.workflow.named_agents[node.judge])
        assignment = replace(
            own, task=task, contract=contract, grant=Grant(), output_format="", rules=_VERDICT_FORMAT
        )
    else:
        entrant = attempt.workflow.named_agents[node.entrants[0]].file.model
        chosen = attempt.run.models.get("default")
        model = ModelChoice(chosen) if chosen else ModelChoice(entrant.name, entrant.provider)
        assignment = Assignment(task, model, contract, _BUILT_IN_JUDGE, Grant(), rules=_VERDICT_FORMAT)
    verdict, _ = AgentCall(attempt, assignment).answer()
    return Outcome("complete", output={"winner": _winner(verdict), "reason": verdict.get("reason")})


def _classifying(assignment: Assignment, node: Node) -> Assignment:
    schema, labels = assignment.contract.schema, list(node.branches)
    if schema:
        properties = {**schema.get("properties", {}), "label": {"type": "string"}}
        schema = {
            **schema,
            "properties": properties,
            "required": list(dict.fromkeys([*schema.get("required", ()), "label"])),
        }
    contract = replace(assignment.contract, schema=schema, essential=partial(_label_problem, node))
    rules = f'Your answer has a "label", which is one of: {json.dumps(labels, ensure_ascii=False)}.'
    return replace(assignment, contract=contract, rules=prompts.join(assignment.rules, rules))


def _label(node: Node, result: Json) -> str | None:
    given = str(result.get("label")).strip()
    alike = [label for label in node.branches if label.casefold() == given.casefold()]
    return given if given in alike else alike[0] if len(alike) == 1 and "label" in result else None


def _label_problem(node: Node, result: Json) -> str | None:
    if _label(node, result) is None:
        return f'"label" must be one of {json.dumps(list(node.branches), ensure_ascii=False)}.'
    return confidence_problem(result)


def _winner(verdict: Json) -> str:
    return str(verdict.get("winner")).strip().upper().removeprefix("ANSWER ")


def _verdict_problem(verdict: Json) -> str | None:
    return None if _winner(verdict) in ("A", "B") else '"winner" must be "A" or "B".'
