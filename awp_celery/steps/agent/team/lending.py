"""What an agent lends to the agents it adds or spawns, and the assignment that they make of it."""

from collections.abc import Mapping
from dataclasses import asdict, replace

from pydantic import TypeAdapter

from awp_celery.definition.loading.parts import agent_named
from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.definition.models.capabilities import CodeMode, Sandbox, Tools
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.steps import prompts
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.contract import Contract, with_confidence
from awp_celery.steps.context import StepContext, StepFailure
from awp_celery.steps.model_calls.calls import ModelChoice
from awp_celery.tools.access import CODE_TOOL, FORBIDDEN, REPORTING_TOOLS, TEAM_TOOLS, Grant, matches


def under_worker_policy(context: StepContext) -> bool:
    """An agent with a file of its own would bring its own tools and sandbox, past the policy."""
    return context.spec.kind in ("worker", "repair") or bool(context.lent.get("policed"))


def lent_by(
    context: StepContext, assignment: Assignment, granted: Mapping[str, Json], nodes: list[Json]
) -> Json:
    grant = assignment.grant
    lent = {
        "depth": context.lent.get("depth", 0) + 1,
        "quarantined": context.quarantined,
        "policed": under_worker_policy(context),
        "model": asdict(assignment.model),
        # Whatever its submitter is, an agent without a file is a worker.
        "tools": [name for name in granted if not matches(name, [TEAM_TOOLS, "tools.*"])],
        "forbidden": [*context.lent.get("forbidden", ()), *grant.denied.get(FORBIDDEN, ())],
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


def assignment_of(context: StepContext) -> Assignment:
    node, lent = context.spec.input["added"], context.lent
    assignment = _named(context, node["agent"]) if "agent" in node else _like_its_submitter(context)
    grant = assignment.grant
    denied = {**grant.denied, "the worker_policy of whoever added it": tuple(lent["forbidden"])}
    grant = replace(grant, denied=denied, rounds=min(node.get("max_turns", grant.rounds), grant.rounds))
    if lent.get("read_only"):
        grant = replace(grant, read_only=True)
    if "tools" in node:
        code_mode = grant.code_mode if matches(CODE_TOOL, node["tools"]) else CodeMode()
        grant = replace(grant, asked=grant.asked or (*node["tools"], *REPORTING_TOOLS), code_mode=code_mode)
    if context.is_spawned and lent["listening"]:
        grant = replace(grant, allowed=(*grant.allowed, *REPORTING_TOOLS))
    if "output_schema" in node:
        schema = with_confidence(node["output_schema"])
        contract = Contract(schema, assignment.contract.validation)
        assignment = replace(assignment, contract=contract, output_format=prompts.output_format_block(schema))
    return replace(assignment, task=node["task"], grant=grant)


def _named(context: StepContext, name: str) -> Assignment:
    agent = agent_named(context.workflow, name, context.settings.limits)
    if agent is None:
        raise StepFailure(Outcome("failed", "load_error", f"There is no usable agent {name}."), None)
    return assignments.for_node(context, agent)


def _like_its_submitter(context: StepContext) -> Assignment:
    lent = context.lent
    own = lent.get("system", "") if context.spec.input["added"]["context"] != "none" else ""
    system = prompts.join(f"You are the agent {context.spec.name}. Do the task below, and nothing more.", own)
    grant = Grant(
        allowed=tuple(lent["tools"]),
        denied={"the operator": context.settings.denied_tools},
        rounds=10,
        options=Tools.model_validate(lent["options"]),
        code_mode=CodeMode(enabled=lent["code_mode"] and CODE_TOOL in lent["tools"]),
        sandbox=Sandbox.model_validate(lent["sandbox"]),
    )
    model = TypeAdapter(ModelChoice).validate_python(lent["model"])
    contract = Contract(None, OutputValidation())
    return Assignment("", model, contract, system, grant, output_format=prompts.output_format_block(None))
