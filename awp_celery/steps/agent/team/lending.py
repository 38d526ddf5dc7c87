"""What an agent lends to the agents it adds or spawns, and the assignment that they make of it."""

from collections.abc import Mapping
from dataclasses import asdict, replace

from pydantic import TypeAdapter

from awp_celery.definition.loading.parts import agent_named
from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.definition.models.capabilities import CodeMode, Sandbox, Tools
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.contract import Contract, with_confidence
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.model_calls.calls import ModelChoice
from awp_celery.tools.access import CODE_TOOL, FORBIDDEN, REPORTING_TOOLS, TEAM_TOOLS, Grant, matches


def under_worker_policy(attempt: Attempt) -> bool:
    """An agent with a file of its own would bring its own tools and sandbox, past the policy."""
    return attempt.kind.is_delegate or bool(attempt.lent.get("policed"))


def lent_by(attempt: Attempt, assignment: Assignment, granted: Mapping[str, Json], nodes: list[Json]) -> Json:
    grant = assignment.grant
    lent = {
        "depth": attempt.lent.get("depth", 0) + 1,
        "quarantined": attempt.quarantined,
        "policed": under_worker_policy(attempt),
        "model": asdict(assignment.model),
        # Whatever its submitter is, an agent without a file is a worker.
        "tools": [name for name in granted if not matches(name, [TEAM_TOOLS, "tools.*"])],
        "forbidden": [*attempt.lent.get("forbidden", ()), *grant.denied.get(FORBIDDEN, ())],
        "listening": "team.await_event" in granted,
        "options": grant.options.model_dump(mode="json", exclude_unset=True),
        "sandbox": grant.sandbox.model_dump(mode="json", exclude_unset=True),
        "code_mode": grant.code_mode.enabled,
    }
    if grant.read_only:  # a tournament's entrant is, without being quarantined
        lent["read_only"] = True
    return (
        {**lent, "system": prompts.join(assignment.system, assignment.skills)}
        if any(node["context"] != "none" for node in nodes)
        else lent
    )


def assignment_of(attempt: Attempt) -> Assignment:
    node, lent = attempt.spec.input["added"], attempt.lent
    assignment = _named(attempt, node["agent"]) if "agent" in node else _like_its_submitter(attempt)
    grant = assignment.grant
    denied = {**grant.denied, "the worker_policy of whoever added it": tuple(lent["forbidden"])}
    grant = replace(grant, denied=denied, rounds=min(node.get("max_turns", grant.rounds), grant.rounds))
    if lent.get("read_only"):
        grant = replace(grant, read_only=True)
    if "tools" in node:
        code_mode = grant.code_mode if matches(CODE_TOOL, node["tools"]) else CodeMode()
        grant = replace(grant, asked=grant.asked or (*node["tools"], *REPORTING_TOOLS), code_mode=code_mode)
    if attempt.is_spawned and lent["listening"]:
        grant = replace(grant, allowed=(*grant.allowed, *REPORTING_TOOLS))
    if "output_schema" in node:
        schema = with_confidence(node["output_schema"])
        contract = Contract(schema, assignment.contract.validation)
        assignment = replace(assignment, contract=contract, output_format=prompts.output_format_block(schema))
    return replace(assignment, task=node["task"], grant=grant)


def _named(attempt: Attempt, name: str) -> Assignment:
    agent = agent_named(attempt.workflow, name, attempt.settings.limits)
    if agent is None:
        raise StepFailure(Outcome("failed", Reason.LOAD_ERROR, f"There is no usable agent {name}."), None)
    return assignments.for_node(attempt, agent)


def _like_its_submitter(attempt: Attempt) -> Assignment:
    lent = attempt.lent
    own = lent.get("system", "") if attempt.spec.input["added"]["context"] != "none" else ""
    system = prompts.join(f"You are the agent {attempt.spec.name}. Do the task below, and nothing more.", own)
    grant = Grant(
        allowed=tuple(lent["tools"]),
        denied={"the operator": attempt.settings.denied_tools},
        rounds=10,
        options=Tools.model_validate(lent["options"]),
        code_mode=CodeMode(enabled=lent["code_mode"] and CODE_TOOL in lent["tools"]),
        sandbox=Sandbox.model_validate(lent["sandbox"]),
    )
    model = TypeAdapter(ModelChoice).validate_python(lent["model"])
    contract = Contract(None, OutputValidation())
    return Assignment("", model, contract, system, grant, output_format=prompts.output_format_block(None))
