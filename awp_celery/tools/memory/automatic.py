"""What happens with no tool call: memory goes into a prompt, and a result into the daily log."""

from awp_celery.definition.models.memory import Memory
from awp_celery.definition.workflow import Workflow
from awp_celery.json_object import Json
from awp_celery.runlog.values import as_text
from awp_celery.tools.errors import ToolError
from awp_celery.tools.memory.texts import LONG_TERM_PATH, append, is_on, long_term, sections
from awp_celery.tools.types import Scope

_CHARS_PER_TOKEN = 4
_LOGGED_CHARS = 200


def may_inject(workflow: Workflow, agent_memory: Memory) -> bool:
    """False where the prompt is certain to get no memory, so that Redis need not be asked."""
    both = (workflow.manifest.memory, agent_memory)
    if not all(each.enabled and each.long_term.enabled and each.long_term.inject for each in both):
        return False
    return _injected_chars(workflow, agent_memory) > 0 and (
        _has_section(workflow)
        or LONG_TERM_PATH in workflow.bundle.files
        or workflow.loop is not None
        or any(agent.file.capabilities.tools.enabled for agent in workflow.agent_folders.values())
    )


def injected_memory(scope: Scope, agent_memory: Memory) -> str:
    if not may_inject(scope.workflow, agent_memory):
        return ""
    chars = _injected_chars(scope.workflow, agent_memory)
    most_bytes = min(4 * chars, scope.settings.limits.blob_bytes)  # a character takes at most 4
    return long_term(scope, most_bytes)[:chars].strip()


def log_result(scope: Scope, result: Json) -> None:
    if not (_has_section(scope.workflow) and is_on(scope, daily=True)):
        return
    if not all(section.daily_log.auto_write for section in sections(scope)):
        return
    lines = [f"{scope.caller} finished with confidence {result.get('confidence', 'unstated')}"]
    for name, value in scope.secrets.redact(result).items():  # before the cut, which could halve a secret
        if name != "confidence":
            lines.append(f"- {name}: {' '.join(as_text(value)[:_LOGGED_CHARS].split())}")
    try:
        append(scope, f"{scope.lease.step}|{scope.lease.generation}|result", "\n".join(lines), daily=True)
    except ToolError as error:
        scope.warn(f"The result was not logged. {error.message}")


def _has_section(workflow: Workflow) -> bool:
    return "memory" in workflow.manifest.model_fields_set


def _injected_chars(workflow: Workflow, agent_memory: Memory) -> int:
    own = agent_memory.long_term
    tier = own if "max_tokens" in own.model_fields_set else workflow.manifest.memory.long_term
    return tier.max_tokens * _CHARS_PER_TOKEN
