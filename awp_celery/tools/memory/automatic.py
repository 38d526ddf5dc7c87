"""What happens with no tool call: memory goes into a prompt, and a result into the daily log."""

from awp_celery.definition.models.memory import Memory
from awp_celery.definition.workflow import Workflow
from awp_celery.json_object import Json
from awp_celery.runlog.values import as_text
from awp_celery.tools.errors import ToolError
from awp_celery.tools.memory.texts import LONG_TERM_PATH, append, is_on, long_term, sections
from awp_celery.tools.types import Scope

_CHARS_PER_TOKEN = 4
_MOST_BYTES_PER_CHAR = 4
# The daily log has this much of each field of a result.
_LOGGED_CHARS = 200


def may_inject(workflow: Workflow, agent_memory: Memory) -> bool:
    """Whether an agent's prompt could get any memory. If it could not, Redis need not be asked."""
    for section in (workflow.manifest.memory, agent_memory):
        if not (section.enabled and section.long_term.enabled and section.long_term.inject):
            return False
    return _injected_chars(workflow, agent_memory) > 0 and _may_have_memory(workflow)


def injected_memory(scope: Scope, agent_memory: Memory) -> str:
    """The start of long-term memory, as much of it as goes into the agent's prompt."""
    if not may_inject(scope.workflow, agent_memory):
        return ""
    chars = _injected_chars(scope.workflow, agent_memory)
    most_bytes = min(_MOST_BYTES_PER_CHAR * chars, scope.settings.limits.blob_bytes)
    return long_term(scope, most_bytes)[:chars].strip()


def log_result(scope: Scope, result: Json) -> None:
    """Add a summary of an agent's result to today's log, if the workflow asks for that. A full log only warns."""
    if not (_has_section(scope.workflow) and is_on(scope, daily=True)):
        return
    if not all(section.daily_log.auto_write for section in sections(scope)):
        return
    confidence = result.get("confidence", "unstated")
    lines = [f"{scope.caller} finished with confidence {confidence}"]
    # Secrets are masked before the cut, which could halve one.
    for name, value in scope.secrets.redact(result).items():
        if name != "confidence":
            words = as_text(value)[:_LOGGED_CHARS].split()
            lines.append(f"- {name}: {' '.join(words)}")
    identity = f"{scope.lease.step}|{scope.lease.generation}|result"
    try:
        append(scope, identity, "\n".join(lines), daily=True)
    except ToolError as error:
        scope.warn(f"The result was not logged. {error.message}")


def _may_have_memory(workflow: Workflow) -> bool:
    """Whether the workflow declares memory, comes with some, or has an agent with tools that could write some."""
    if _has_section(workflow) or LONG_TERM_PATH in workflow.bundle.files:
        return True
    if workflow.loop is not None:
        return True
    return any(agent.file.capabilities.tools.enabled for agent in workflow.agent_folders.values())


def _has_section(workflow: Workflow) -> bool:
    """Whether the author wrote a `memory` section in the manifest."""
    return "memory" in workflow.manifest.model_fields_set


def _injected_chars(workflow: Workflow, agent_memory: Memory) -> int:
    """How much memory a prompt may get. A `max_tokens` in the agent's file wins over the manifest's."""
    own = agent_memory.long_term
    tier = own if "max_tokens" in own.model_fields_set else workflow.manifest.memory.long_term
    return tier.max_tokens * _CHARS_PER_TOKEN
