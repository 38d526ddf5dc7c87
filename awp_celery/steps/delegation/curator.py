"""The step that ends a root loop: it keeps what the whole tree has learnt for the workflow's later runs."""

from awp_celery.engine.delegation.memory.curation import NOTHING_CURATED, lasting_facts
from awp_celery.engine.delegation.memory.digests import one_line, short_key
from awp_celery.engine.tenancy import memory_owner
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.tool_specs import ToolDescription
from awp_celery.steps.attempt import Attempt
from awp_celery.store.curated import Note
from awp_celery.tools.generated.checks import fingerprint

_TOOL_LINE_CHARS = 160


def curate(attempt: Attempt) -> Outcome:
    redact = attempt.secrets.redact
    store = attempt.store
    notes = []
    for name, tool_spec in store.generated_tools().items():
        notes.append(Note("tool", name, tool_line(redact(tool_spec)), fingerprint(tool_spec)))
    digests = store.digests()
    for fact in redact(lasting_facts(digests)):
        notes.append(Note("fact", short_key(fact), fact))
    antipatterns = kinds.CURATE.input_of(attempt.spec)["antipatterns"]
    for signature, text in redact(antipatterns).items():
        notes.append(Note("antipattern", signature, text))
    owner = memory_owner(attempt.run, attempt.workflow)
    counts = store.curate(owner, attempt.call_id("curate"), notes)
    return Outcome("complete", output={**NOTHING_CURATED, **counts})


def tool_line(tool_spec: ToolDescription) -> str:
    """A generated tool's name, arguments and description, as one line for a manager."""
    arguments = ", ".join(tool_spec["parameters"].get("properties", ()))
    return one_line(f"{tool_spec['name']}({arguments}): {tool_spec['description']}", _TOOL_LINE_CHARS)
