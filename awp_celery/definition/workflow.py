"""A validated workflow: everything a run needs, with no file left to look for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.orchestration import Node, Phase, RetryRules
from awp_celery.definition.syntax.problems import Problem

OnFailure = Literal["continue", "skip_dependents", "abort"]
GuardKind = Literal["approval", "denial", "grant", "limit", "private field", "forbidden key"]

# Later retries repeat the last delay, so a huge retry count costs no memory.
_DISTINCT_DELAYS = 32


@dataclass(frozen=True)
class Skill:
    """Instructions from one Markdown file, which join an agent's system prompt."""

    name: str
    text: str


@dataclass(frozen=True)
class Agent:
    """An agent's YAML file, together with the texts and the schema that were found for it."""

    id: str
    folder: str  # its path in the bundle
    file: AgentFile
    system_prompt: str
    intro: str  # `prompt.user_template` or 00_INTRO.md, followed by the other numbered prompt files
    additional: tuple[str, ...]  # the texts of `prompt.additional`
    skills: tuple[Skill, ...]
    schema: dict[str, Any] | None  # the JSON Schema that its results are held to
    private: tuple[str, ...]  # the fields that its contract or schema marks, as privacy rules
    schema_description: str
    code: str | None  # the bundle path of agent.py

    @property
    def is_built_in(self) -> bool:
        """Whether our own agent loop runs it, and not its agent.py or another executor."""
        return self.code is None and self.file.executor.type == "router"

    @property
    def declared_fields(self) -> set[str]:
        """The names of the result's top-level fields, from both the contract and the schema."""
        schema = self.schema or {}
        return {*self.file.output.contract, *schema.get("properties", ())}


@dataclass(frozen=True)
class Guard:
    """One name or pattern that the author wrote in a list of approvals, denials, private fields or the like."""

    kind: GuardKind
    name: str
    file: str  # where it is written, as a path from the top of the outermost workflow
    line: int | None

    @property
    def names_a_field(self) -> bool:
        return self.kind in ("private field", "forbidden key")


@dataclass(frozen=True)
class RetryPolicy:
    """How often, how soon and for which classes of error a failed step gets another attempt."""

    retries: int
    delays: tuple[float, ...]  # seconds before each retry; never empty, and the last one repeats
    retry_on: tuple[str, ...] | None = None  # None means every class of error
    never_on: tuple[str, ...] = ()


@dataclass(frozen=True)
class Workflow:
    """A workflow definition that has been read and checked."""

    name: str
    bundle: Bundle
    manifest: Manifest
    nodes: Mapping[str, Node]  # in file order; empty under the delegation engine
    agents: Mapping[str, Agent]  # by node id
    loop: DelegationLoop | None  # set only under the delegation engine
    manager: Agent | None  # None means the built-in manager
    agent_folders: Mapping[str, Agent]  # every agent that was read, by the path of its folder
    skills: tuple[Skill, ...]  # the project's, which are not any one agent's
    requirements: tuple[str, ...]  # the lines of requirements.txt
    warnings: tuple[Problem, ...]
    # Entrants, judges, templates and stand-ins, by the name that the manifest gives them.
    named_agents: Mapping[str, Agent]
    # By node id: the subworkflow or embedded loop that the node is.
    inner: Mapping[str, "Workflow"]
    guards: tuple[Guard, ...] = ()
    # The workflow that was submitted, if this is only the part of it that a child run carries out.
    outermost: "Workflow | None" = None

    def with_subworkflows(self) -> Iterator["Workflow"]:
        """This workflow and those within it, each folder once. An embedded loop has no folder of its own."""
        pending = [self]
        seen = {id(self.bundle)}
        while pending:
            workflow = pending.pop()
            yield workflow
            for inner in workflow.inner.values():
                if id(inner.bundle) not in seen:
                    seen.add(id(inner.bundle))
                    pending.append(inner)

    @property
    def has_loop(self) -> bool:
        """Whether the workflow is a delegation loop, or has one as a node."""
        return self.loop is not None or any(node.type == "delegation_loop" for node in self.nodes.values())

    def phase(self, phase_id: str) -> Phase:
        return next(phase for phase in self.manifest.orchestration.phases if phase.id == phase_id)

    def fallback_for(self, node: Node) -> str | None:
        """The name of the agent that stands in once the node has failed, or None if no other agent does.

        The node's own `degradation` rule wins over the workflow's `fallback_agent`.
        """
        orchestration = self.manifest.orchestration
        own = [rule.fallback for rule in orchestration.degradation if rule.agent == node.id]
        name = own[0] if own else orchestration.execution.error_handling.fallback_agent
        stand_in = self.named_agents.get(name or "")
        if stand_in is None or stand_in is self.agents.get(node.id):
            return None
        return name

    def retry_policy(self, node: Node | None) -> RetryPolicy:
        """How a node is retried. Pass None for a delegate, which has no node."""
        if node is not None and node.retry_rules is not None:
            return _policy_from_rules(node.retry_rules)
        handling = self.manifest.orchestration.execution.error_handling
        retries = handling.max_retries
        if node is not None and node.retry:
            retries = node.retry
        delays = tuple(handling.retry_delay * 2**n for n in range(_delay_count(retries)))
        return RetryPolicy(retries, delays)

    def on_failure(self, node: Node) -> OnFailure:
        """What happens once a node has failed its last retry."""
        action = self.manifest.orchestration.execution.error_handling.default
        if "on_failure" in node.model_fields_set:
            action = node.on_failure
        match action:
            case "stop" | "abort":
                return "abort"
            case "skip_dependents":
                return "skip_dependents"
            case _:
                return "continue"


def _delay_count(retries: int) -> int:
    return max(1, min(retries, _DISTINCT_DELAYS))


def _policy_from_rules(rules: RetryRules) -> RetryPolicy:
    retries = rules.max_attempts - 1
    delays = []
    delay = 0.0 if rules.backoff == "none" else rules.backoff_base
    for _ in range(_delay_count(retries)):
        delays.append(min(delay, rules.backoff_max))
        if rules.backoff == "linear":
            delay += rules.backoff_base
        else:
            delay *= rules.backoff_base
    return RetryPolicy(retries, tuple(delays), rules.retryable_errors, rules.non_retryable_errors)
