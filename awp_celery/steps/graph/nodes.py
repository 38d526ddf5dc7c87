"""The agents that a graph runs: a node's own, an added one, a classifier, and a tournament's judge."""

import json
from dataclasses import replace
from functools import partial

from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.definition.models.orchestration import Node
from awp_celery.engine.start import marked_fields
from awp_celery.engine.step_policy import agent_of
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.steps import prompts
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.contract import Contract
from awp_celery.steps.agent.run import AgentCall
from awp_celery.steps.agent.team.lending import assignment_of
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.model_calls.choice import ModelChoice
from awp_celery.tools.access import Grant

_BUILT_IN_JUDGE = "You are the judge of a match between two answers. Weigh only how well each meets the goal."
_VERDICT_FORMAT = f'{prompts.JSON_ONLY} Give "reason", and then "winner", which is "A" or "B".'


def node_agent(attempt: Attempt) -> Outcome:
    node = attempt.node
    given = kinds.NODE.input_of(attempt.spec)
    agent = agent_of(attempt.workflow, attempt.spec)
    assert agent is not None
    is_classifier = node.type == "classify"

    assignment = assignments.for_node(attempt, agent, needs_json=is_classifier)
    if given.get("read_only"):
        assignment = replace(assignment, grant=replace(assignment.grant, read_only=True))
    if is_classifier:
        assignment = _classifying(assignment, node)

    result, other_entries = AgentCall(attempt, assignment).answer()
    if is_classifier:
        result = {**result, "label": _label(node, result)}
    return Outcome("complete", output=result, extra_state=other_entries)


def added_agent(attempt: Attempt) -> Outcome:
    assignment = assignment_of(attempt)
    result, _ = AgentCall(attempt, assignment).answer()
    private = [f"{attempt.spec.name}.{field}" for field in marked_fields(assignment.agent)]
    return Outcome("complete", output=result, private=private)


def match_judge(attempt: Attempt) -> Outcome:
    """Judge one match of a tournament. The judge sees the goal and the two answers, and nothing else of the run."""
    node = attempt.node
    given = kinds.MATCH.input_of(attempt.spec)
    sections = [prompts.titled("Goal", node.description)]
    for side, answer in (("A", given["A"]), ("B", given["B"])):
        shown = attempt.privacy.hidden(answer, node.id)
        sections.append(prompts.titled(f"Answer {side}", json.dumps(shown, ensure_ascii=False)))
    task = prompts.join(attempt.run.task, *sections)
    verdict, _ = AgentCall(attempt, _judging(attempt, task)).answer()
    return Outcome("complete", output={"winner": _winner(verdict), "reason": verdict.get("reason")})


def _judging(attempt: Attempt, task: str) -> Assignment:
    """The assignment of the node's own judge, or else of the built-in one, on the first entrant's model."""
    node = attempt.node
    agents = attempt.workflow.named_agents
    contract = Contract(None, OutputValidation(), _verdict_problem)
    if node.judge:
        own = assignments.for_node(attempt, agents[node.judge])
        return replace(
            own, task=task, contract=contract, grant=Grant(), output_format="", rules=_VERDICT_FORMAT
        )
    if chosen := attempt.run.models.get("default"):
        model = ModelChoice(chosen)
    else:
        entrants_model = agents[node.entrants[0]].file.model
        model = ModelChoice(entrants_model.name, entrants_model.provider)
    return Assignment(task, model, contract, _BUILT_IN_JUDGE, Grant(), rules=_VERDICT_FORMAT)


def _classifying(assignment: Assignment, node: Node) -> Assignment:
    """The assignment, with the rule that its answer names one of the node's branches."""
    labels = list(node.branches)
    schema = assignment.contract.schema
    if schema:
        properties = {**schema.get("properties", {}), "label": {"type": "string"}}
        required = list(dict.fromkeys([*schema.get("required", ()), "label"]))
        schema = {**schema, "properties": properties, "required": required}
    essential = partial(_label_problem, node, assignment.contract)
    contract = replace(assignment.contract, schema=schema, essential=essential)
    rules = f'Your answer has a "label", which is one of: {json.dumps(labels, ensure_ascii=False)}.'
    return replace(assignment, contract=contract, rules=prompts.join(assignment.rules, rules))


def _label(node: Node, result: Json) -> str | None:
    """The branch that the result names, in any case of letters so long as that leaves no doubt."""
    given = str(result.get("label")).strip()
    if given in node.branches:
        return given
    alike = [label for label in node.branches if label.casefold() == given.casefold()]
    if len(alike) == 1 and "label" in result:
        return alike[0]
    return None


def _label_problem(node: Node, usual: Contract, result: Json) -> str | None:
    if _label(node, result) is None:
        return f'"label" must be one of {json.dumps(list(node.branches), ensure_ascii=False)}.'
    return usual.essential(result)


def _winner(verdict: Json) -> str:
    return str(verdict.get("winner")).strip().upper().removeprefix("ANSWER ")


def _verdict_problem(verdict: Json) -> str | None:
    return None if _winner(verdict) in ("A", "B") else '"winner" must be "A" or "B".'
