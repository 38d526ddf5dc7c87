"""What an agent lends to the agents that it adds or spawns, and the assignment that each of them makes of it.

`lent_by` runs in the submitter's step, and its result is stored with the batch. `assignment_of` runs later, in the step
of each node, which may be on another worker.
"""

from collections.abc import Collection
from dataclasses import asdict, replace
from typing import cast

from pydantic import TypeAdapter

from awp_celery.definition.loading.parts import agent_named
from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.definition.models.capabilities import CodeMode, Sandbox, Tools
from awp_celery.runlog.added_nodes import AddedNode, AskedNode, Lent, LentModel
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.contract import Contract, with_confidence
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.model_calls.choice import ModelChoice
from awp_celery.tools.access import CODE_TOOL, FORBIDDEN, REPORTING_TOOLS, TEAM_TOOLS, Grant, matches

# Whatever its submitter is, an agent without a file has the role `worker`, and so none of these tools.
_NEVER_LENT = (TEAM_TOOLS, "tools.*")
# In how many turns an agent without a file may call tools.
_TOOL_TURNS = 10


def under_worker_policy(attempt: Attempt) -> bool:
    """Whether `worker_policy` binds this step, because it is a delegate or descends from one.

    Such a step may not start an agent that has a file, which would bring its own tools and sandbox past the policy.
    """
    if attempt.kind.is_delegate:
        return True
    lent = attempt.lent
    return lent is not None and bool(lent.get("policed"))


def lent_by(
    attempt: Attempt, assignment: Assignment, granted: Collection[str], nodes: list[AskedNode]
) -> Lent:
    """What the agent with this assignment and these granted tools lends to the nodes that it asks for."""
    grant = assignment.grant
    borrowed = attempt.lent
    own_depth = borrowed["depth"] if borrowed else 0
    already_forbidden = borrowed["forbidden"] if borrowed else []
    lent = Lent(
        depth=own_depth + 1,
        quarantined=attempt.quarantined,
        policed=under_worker_policy(attempt),
        model=cast(LentModel, asdict(assignment.model)),
        tools=[name for name in granted if not matches(name, _NEVER_LENT)],
        forbidden=[*already_forbidden, *grant.denied.get(FORBIDDEN, ())],
        listening="team.await_event" in granted,
        options=grant.options.model_dump(mode="json", exclude_unset=True),
        sandbox=grant.sandbox.model_dump(mode="json", exclude_unset=True),
        code_mode=grant.code_mode.enabled,
    )
    if grant.read_only:  # A tournament's entrant may only read, although it is not quarantined.
        lent["read_only"] = True
    if any(node["context"] != "none" for node in nodes):
        lent["system"] = prompts.join(assignment.system, assignment.skills)
    return lent


def assignment_of(attempt: Attempt) -> Assignment:
    """The assignment of a step that runs an added or a spawned agent."""
    node = attempt.added_node
    assert node is not None
    assignment = _named(attempt, node["agent"]) if "agent" in node else _like_its_submitter(attempt, node)
    grant = _narrowed(assignment.grant, node)
    if attempt.is_spawned and node["lent"]["listening"]:
        grant = replace(grant, allowed=(*grant.allowed, *REPORTING_TOOLS))
    if "output_schema" in node:
        schema = with_confidence(node["output_schema"])
        contract = Contract(schema, assignment.contract.validation)
        assignment = replace(assignment, contract=contract, output_format=prompts.output_format_block(schema))
    return replace(assignment, task=node["task"], grant=grant)


def _narrowed(grant: Grant, node: AddedNode) -> Grant:
    """The grant, less what the submitter may not do itself and what it chose to withhold from this node."""
    lent = node["lent"]
    denied = {**grant.denied, "the worker_policy of whoever added it": tuple(lent["forbidden"])}
    turns = min(node.get("max_turns", grant.tool_turns), grant.tool_turns)
    grant = replace(grant, denied=denied, tool_turns=turns)
    if lent.get("read_only"):
        grant = replace(grant, read_only=True)
    if "tools" in node:
        asked = grant.asked or (*node["tools"], *REPORTING_TOOLS)
        code_mode = grant.code_mode if matches(CODE_TOOL, node["tools"]) else CodeMode()
        grant = replace(grant, asked=asked, code_mode=code_mode)
    return grant


def _named(attempt: Attempt, name: str) -> Assignment:
    agent = agent_named(attempt.workflow, name, attempt.settings.limits)
    if agent is None:
        raise StepFailure(Outcome("failed", Reason.LOAD_ERROR, f"There is no usable agent {name}."), None)
    return assignments.for_node(attempt, agent)


def _like_its_submitter(attempt: Attempt, node: AddedNode) -> Assignment:
    """The assignment, so far without a task, of a node that names no agent and so has only what it was lent."""
    lent = node["lent"]
    submitters_prompt = "" if node["context"] == "none" else lent.get("system", "")
    system = prompts.join(
        f"You are the agent {attempt.spec.name}. Do the task below, and nothing more.", submitters_prompt
    )
    grant = Grant(
        allowed=tuple(lent["tools"]),
        denied={"the operator": attempt.settings.denied_tools},
        tool_turns=_TOOL_TURNS,
        options=Tools.model_validate(lent["options"]),
        code_mode=CodeMode(enabled=lent["code_mode"] and CODE_TOOL in lent["tools"]),
        sandbox=Sandbox.model_validate(lent["sandbox"]),
    )
    model = TypeAdapter(ModelChoice).validate_python(lent["model"])
    contract = Contract(None, OutputValidation())
    return Assignment("", model, contract, system, grant, output_format=prompts.output_format_block(None))
