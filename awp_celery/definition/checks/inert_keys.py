"""Keys that are parsed but have no effect. A file that sets one gets a warning.

When a key starts to act, delete its row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.section import Section
from awp_celery.definition.models.suite import SuiteFile
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath
from awp_celery.definition.syntax.report import Source, is_below

_NODE = "orchestration.graph.*"
_EXECUTION = "orchestration.execution"
_LOOP = "orchestration.delegation_loop"
_KEYS_NAMED = 5  # how many keys one warning lists

# Rows with the same consequence share one warning.
_NOT_GUARDED = "these guards are not applied"
_STEP_BREAKER = "the breaker counts every failed attempt at a step"
_WORKERS_SECRETS = "secrets come from the worker's environment and AWP_SECRETS_FILE"
_PLAIN_CODE = "each code block is Python, run once in a new process, with its output returned"
_PLAIN_MEMORY = "memory is one long-term text and daily logs, kept in Redis for all agents"
_NO_CURATION = "memory is curated only when an agent calls memory.curate"
_FROM_FUNCTION = "a custom tool is known by its name, description and parameters"
_NOT_CHECKED = "these needs are neither checked nor supplied"
_OWN_MODEL = "each agent's own model settings apply"
_STATE_IN_REDIS = "state is one map, kept in Redis with the run"
_ONE_BUS = "messages are kept in Redis with the run, in order, and come again until they are acked"
_NOT_FILTERED = "shared fields are passed on unchanged"
_NO_TELEMETRY = "the run's events are its only record"
_FLEET_TELEMETRY = "the fleet has AWP_OTLP_ENDPOINT, AWP_LOG_FORMAT and the /metrics of `serve` for this"
_ONE_TRAIL = "the audit trail is chained JSON lines, derived from the log, and `run` writes it to data/audit"
_FIXED_PROMPT = "the prompt is assembled in the standard way"


@dataclass(frozen=True)
class Inert:
    """A key that has no effect, nor has anything below it."""

    file: type[Section]  # the model of the whole file that has the key
    key: str  # dotted; `*` is every item
    consequence: str  # what happens instead, worded to follow "has no effect:"
    unless: tuple[object, ...] = (False,)  # values that ask for what happens anyway


def _sandbox_rows(file: type[Section], sandbox: str) -> Iterator[Inert]:
    consequence = "code runs in the worker's Python, with its modules and all of the run's files"
    for key in ("runtime", "image", "allowed_modules", "filesystem"):
        yield Inert(file, f"{sandbox}.{key}", consequence, unless=("python",))
    yield Inert(file, f"{sandbox}.enabled", "model-written code always runs in the sandbox", unless=(True,))


def _memory_rows(file: type[Section]) -> tuple[Inert, ...]:
    return (
        Inert(file, "memory.workspace_dir", _PLAIN_MEMORY, unless=("workspace", "workspace/")),
        Inert(file, "memory.long_term.backend", _PLAIN_MEMORY, unless=("file", "redis")),
        Inert(file, "memory.long_term.path", _PLAIN_MEMORY, unless=("workspace/MEMORY.md", "MEMORY.md")),
        Inert(file, "memory.long_term.auto_curate", _NO_CURATION),
        Inert(file, "memory.long_term.curate_interval", _NO_CURATION),
        Inert(file, "memory.daily_log.backend", _PLAIN_MEMORY, unless=("file", "redis")),
        Inert(file, "memory.daily_log.path", _PLAIN_MEMORY, unless=("workspace/memory", "workspace/memory/")),
        Inert(file, "memory.daily_log.inject", "only long-term memory goes into prompts"),
        Inert(file, "memory.episodic", _PLAIN_MEMORY),
        Inert(file, "memory.semantic", _PLAIN_MEMORY),
        Inert(file, "memory.access_control", _PLAIN_MEMORY),
        Inert(file, "memory.curation", _NO_CURATION),
    )


def _loop_rows(loop: str) -> tuple[Inert, ...]:
    return (
        Inert(
            Manifest, f"{loop}.history.rolling_summary", "older rounds are always summed up", unless=(True,)
        ),
        Inert(Manifest, f"{loop}.digest_mode", "digests are made without a model", unless=("deterministic",)),
        Inert(Manifest, f"{loop}.validation.deterministic", "every result gets all the plain checks"),
        Inert(Manifest, f"{loop}.critique.mode", "each critic is a step of its own"),
        Inert(Manifest, f"{loop}.pipeline_critique_planning", "the next prompt takes no time to build"),
        Inert(Manifest, f"{loop}.history.persist_to_disk", _NO_TELEMETRY),
        Inert(Manifest, f"{loop}.logging", _FLEET_TELEMETRY),
        Inert(Manifest, f"{loop}.token_budget_reservation", "tokens are always reserved", unless=(True,)),
        Inert(Manifest, f"{loop}.trace_enabled", "every prompt and reply is recorded", unless=(True,)),
    )


def _audit_rows() -> Iterator[Inert]:
    for key in ("format", "path", "export.format", "export.path", "endpoint", "storage", "retention_days"):
        yield Inert(
            Manifest, f"observability.audit.{key}", _ONE_TRAIL, unless=("jsonl", "data/audit", "data/audit/")
        )
    yield Inert(Manifest, "observability.audit.hash_chain", _ONE_TRAIL, unless=(True,))


def _custom_tool_rows(file: type[Section], section: str) -> tuple[Inert, ...]:
    return (
        Inert(file, f"{section}.reserved_namespaces", "only AWP's own namespaces are reserved"),
        Inert(file, f"{section}.declarations.*.returns", _FROM_FUNCTION),
        Inert(file, f"{section}.declarations.*.meta", _FROM_FUNCTION),
    )


NO_EFFECT = (
    Inert(Manifest, "workflow.runtime", _NOT_CHECKED),
    Inert(Manifest, "workflow.dependencies", _NOT_CHECKED),
    Inert(Manifest, "env", "only `workflow.env` is read"),
    Inert(Manifest, "workflow.settings.llm", _OWN_MODEL),
    Inert(Manifest, "settings", _OWN_MODEL),
    *_custom_tool_rows(Manifest, "custom_tools"),
    Inert(Manifest, "dynamic_tools.allowed_namespaces.*.network_allowlist", "the tools get no network"),
    *_sandbox_rows(Manifest, "sandbox"),
    Inert(Manifest, "orchestration.degradation.*.max_staleness", "no result is cached between runs"),
    Inert(Manifest, f"{_NODE}.loop.poll_interval", "a signal wakes the loop at once"),
    Inert(Manifest, f"{_EXECUTION}.error_handling.on_final_failure", "`on_failure` decides what follows"),
    Inert(Manifest, f"{_EXECUTION}.timeout.idle", "only the per-agent and total timeouts apply"),
    *_loop_rows(_LOOP),
    *_loop_rows(f"{_NODE}.config"),
    Inert(Manifest, "state.model", _STATE_IN_REDIS, unless=("shared_dict",)),
    Inert(Manifest, "state.persistence", _STATE_IN_REDIS),
    Inert(Manifest, "state.limits", _STATE_IN_REDIS),
    Inert(Manifest, "state.max_state_size_mb", _STATE_IN_REDIS),
    Inert(Manifest, "state.sharing.validation", _NOT_FILTERED),
    Inert(Manifest, "state.sharing.rules.*.transform", _NOT_FILTERED),
    Inert(Manifest, "communication.bus.type", _ONE_BUS, unless=("internal", "in_memory", "redis")),
    Inert(Manifest, "communication.bus.persistence", _ONE_BUS, unless=("run",)),
    Inert(Manifest, "communication.bus.delivery", _ONE_BUS, unless=("at_least_once",)),
    Inert(Manifest, "communication.bus.ordering", _ONE_BUS, unless=("fifo",)),
    Inert(Manifest, "communication.bus.connection", _ONE_BUS),
    Inert(Manifest, "communication.bus.config", _ONE_BUS),
    Inert(Manifest, "communication.config", _ONE_BUS),
    Inert(Manifest, "communication.patterns", "agents choose when to send and how long to wait"),
    *_memory_rows(Manifest),
    Inert(Manifest, "security.circuit_breaker.per_tool", _STEP_BREAKER, unless=(False,)),
    Inert(Manifest, "security.circuit_breaker.monitored_exceptions", _STEP_BREAKER),
    Inert(Manifest, "security.rate_limit.burst_multiplier", "no minute goes over a limit", unless=(1,)),
    Inert(Manifest, "security.access_control.agent_policies", _NOT_GUARDED),
    Inert(Manifest, "security.access_control.rules.*.override", _NOT_GUARDED),
    Inert(Manifest, "security.secrets", _WORKERS_SECRETS),
    Inert(Manifest, "security.secrets_backend", _WORKERS_SECRETS, unless=("env",)),
    Inert(Manifest, "security.audit_security_events", _NO_TELEMETRY),
    Inert(Manifest, "observability.tracing", _FLEET_TELEMETRY),
    Inert(Manifest, "observability.metrics", _FLEET_TELEMETRY),
    *_audit_rows(),
    Inert(Manifest, "observability.logging", _FLEET_TELEMETRY),
    Inert(Manifest, "observability.health", _FLEET_TELEMETRY),
    Inert(Manifest, "observability.evaluation.artifact_path", _NO_TELEMETRY),
    Inert(AgentFile, "runtime.strategy_folder", "files are read from workflow/", unless=("workflow",)),
    Inert(AgentFile, "model.reasoning.force", "the effort is sent to the models that take one"),
    Inert(AgentFile, "output.contract.*.examples", "the model is shown each field's type and description"),
    Inert(AgentFile, "preprocessor", _FIXED_PROMPT),
    Inert(AgentFile, "capabilities.tools.max_parallel", "calls are made one after another", unless=(1,)),
    Inert(AgentFile, "capabilities.tools.namespaces", "`allowed` and `denied` choose the tools"),
    *_custom_tool_rows(AgentFile, "capabilities.custom_tools"),
    Inert(AgentFile, "capabilities.custom_tools.auto_inject", "only the manifest's `auto_inject` applies"),
    Inert(AgentFile, "capabilities.codemode.language", _PLAIN_CODE, unless=("python",)),
    Inert(AgentFile, "capabilities.codemode.state", _PLAIN_CODE),
    Inert(AgentFile, "capabilities.codemode.execution.max_retries", _PLAIN_CODE),
    Inert(AgentFile, "capabilities.codemode.execution.capture_console", _PLAIN_CODE, unless=(True,)),
    *_sandbox_rows(AgentFile, "capabilities.sandbox"),
    Inert(AgentFile, "capabilities.data_sources", "data comes from tools and input files"),
    Inert(AgentFile, "capabilities.skills.foundation", _FIXED_PROMPT, unless=(True,)),
    Inert(AgentFile, "capabilities.skills.external", _FIXED_PROMPT),
    Inert(AgentFile, "capabilities.skills.load_order", _FIXED_PROMPT),
    *_memory_rows(AgentFile),
    Inert(AgentFile, "memory.daily_log.retention_days", "the manifest's `retention_days` applies"),
)


# These keys only describe a file to its readers. Nobody expects an effect of them, so they get no warning.
_DESCRIPTIVE: dict[type[Section], tuple[str, ...]] = {
    Manifest: (
        "workflow.author",
        "workflow.license",
        "workflow.homepage",
        "workflow.repository",
        "workflow.tags",
        "workflow.autonomy",
        "workflow.version",
        "workflow.description",
        "workflow.env.required.*.description",
        "orchestration.phases.*.description",
        "communication.channels.*.description",
    ),
    AgentFile: ("identity.version", "identity.tags"),
    SuiteFile: ("description",),
}


def has_no_effect(file: type[Section], path: KeyPath) -> bool:
    return _row_for(file, path) is not None


def consequence_of(file: type[Section], key: str) -> str | None:
    """What happens instead, if this dotted key has no effect."""
    row = _row_for(file, tuple(key.split(".")))
    return row.consequence if row else None


def only_describes(file: type[Section], key: str) -> bool:
    return key in _DESCRIPTIVE.get(file, ())


def _row_for(file: type[Section], path: KeyPath) -> Inert | None:
    return next((row for row in NO_EFFECT if row.file is file and is_below(path, row.key)), None)


def warn_of_inert_keys(model: Manifest | AgentFile, source: Source) -> None:
    """Warn of the keys in this file that ask for something in vain, with one warning for each consequence."""
    groups: dict[str, list[KeyPath]] = {}
    for row in NO_EFFECT:
        if row.file is not type(model):
            continue
        for path, value in _declared(model, row.key.split("."), ()):
            if value not in row.unless and _asks_for_something(value):
                groups.setdefault(row.consequence, []).append(path)
    for consequence, paths in groups.items():
        _warn_once(paths, consequence, source)


def _warn_once(paths: list[KeyPath], consequence: str, source: Source) -> None:
    places = [source.at(*path) for path in paths]
    places.sort(key=lambda place: place.line or 0)
    names = [place.key.removeprefix(f"{_LOOP}.") for place in places[:_KEYS_NAMED]]
    keys = ", ".join(f"`{name}`" for name in names)
    if len(places) > _KEYS_NAMED:
        keys += f" and {len(places) - _KEYS_NAMED} more"
    verb, pronoun = ("has", "it") if len(places) == 1 else ("have", "them")
    message = f"{keys} {verb} no effect: {consequence}."
    places[0].warn(rule_names.NO_EFFECT, message, f"Remove {pronoun} to silence this.")


def _declared(value: Any, steps: list[str], path: KeyPath) -> Iterator[tuple[KeyPath, Any]]:
    """The path and the value of each key that the author wrote at these steps of a dotted pattern."""
    if not steps:
        yield path, value
    elif steps[0] == "*":
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        for key, item in entries:
            yield from _declared(item, steps[1:], (*path, key))
    elif steps[0] in value.model_fields_set:
        yield from _declared(getattr(value, steps[0]), steps[1:], (*path, steps[0]))


def _asks_for_something(value: Any) -> bool:
    """Whether the author expects an effect from this value: it is not empty, nor a section that is switched off."""
    if isinstance(value, Section):
        if "enabled" in value.model_fields_set:
            return bool(getattr(value, "enabled", False))
        return any(_asks_for_something(getattr(value, key)) for key in value.model_fields_set)
    return value not in (None, "", (), {})
