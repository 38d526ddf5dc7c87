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
    name: str
    text: str


@dataclass(frozen=True)
class Agent:
    id: str
    folder: str
    file: AgentFile
    system_prompt: str
    intro: str
    additional: tuple[str, ...]
    skills: tuple[Skill, ...]
    schema: dict[str, Any] | None
    private: tuple[str, ...]  # the fields that its contract or schema marks, as privacy rules
    schema_description: str
    code: str | None  # the bundle path of agent.py

    @property
    def is_built_in(self) -> bool:
        return self.code is None and self.file.executor.type == "router"


@dataclass(frozen=True)
class Guard:
    """One name or pattern in a list of approvals, denials, private fields or the like."""

    kind: GuardKind
    name: str
    file: str  # from the top of the outermost workflow
    line: int | None

    @property
    def names_a_field(self) -> bool:
        return self.kind in ("private field", "forbidden key")


@dataclass(frozen=True)
class RetryPolicy:
    retries: int
    delays: tuple[float, ...]  # seconds before each retry; never empty, and the last one repeats
    retry_on: tuple[str, ...] | None = None  # None: every class of error
    never_on: tuple[str, ...] = ()


@dataclass(frozen=True)
class Workflow:
    name: str
    bundle: Bundle
    manifest: Manifest
    nodes: Mapping[str, Node]  # in file order; empty under the delegation engine
    agents: Mapping[str, Agent]  # by node id
    loop: DelegationLoop | None
    manager: Agent | None  # None: the built-in manager
    agent_folders: Mapping[str, Agent]
    skills: tuple[Skill, ...]
    requirements: tuple[str, ...]
    warnings: tuple[Problem, ...]
    # Entrants, judges, templates and stand-ins, by the name that the manifest gives them.
    named_agents: Mapping[str, Agent]
    # By node id: the subworkflow or embedded loop that the node is.
    inner: Mapping[str, "Workflow"]
    guards: tuple[Guard, ...] = ()
    # For the part that a child run carries out: the workflow that was submitted.
    outermost: "Workflow | None" = None

    def with_subworkflows(self) -> Iterator["Workflow"]:
        """This workflow and those within it, each folder once. An embedded loop has no folder of its own."""
        pending, seen = [self], {id(self.bundle)}
        while pending:
            yield (workflow := pending.pop())
            for inner in workflow.inner.values():
                if id(inner.bundle) not in seen:
                    seen.add(id(inner.bundle))
                    pending.append(inner)

    @property
    def has_loop(self) -> bool:
        return self.loop is not None or any(node.type == "delegation_loop" for node in self.nodes.values())

    def phase(self, phase_id: str) -> Phase:
        return next(phase for phase in self.manifest.orchestration.phases if phase.id == phase_id)

    def fallback_for(self, node: Node) -> str | None:
        orchestration = self.manifest.orchestration
        own = [rule.fallback for rule in orchestration.degradation if rule.agent == node.id]
        name = own[0] if own else orchestration.execution.error_handling.fallback_agent
        stand_in = self.named_agents.get(name or "")
        return name if stand_in and stand_in is not self.agents.get(node.id) else None

    def retry_policy(self, node: Node | None) -> RetryPolicy:
        """How a node is retried, or with None, a delegated worker."""
        if node is not None and node.retry_rules is not None:
            return _policy_from_rules(node.retry_rules)
        handling = self.manifest.orchestration.execution.error_handling
        retries = (node.retry if node else 0) or handling.max_retries
        return RetryPolicy(retries, tuple(handling.retry_delay * 2**n for n in range(_delay_count(retries))))

    def on_failure(self, node: Node) -> OnFailure:
        """What happens once a node has failed its last retry."""
        default = self.manifest.orchestration.execution.error_handling.default
        match node.on_failure if "on_failure" in node.model_fields_set else default:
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
        delay = delay + rules.backoff_base if rules.backoff == "linear" else delay * rules.backoff_base
    return RetryPolicy(retries, tuple(delays), rules.retryable_errors, rules.non_retryable_errors)
