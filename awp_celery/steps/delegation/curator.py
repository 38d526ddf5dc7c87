"""The step that ends a root loop: it keeps what the whole tree has learnt for the workflow's later runs."""

from awp_celery.engine.delegation.memory.curation import NOTHING_CURATED, lasting_facts
from awp_celery.engine.delegation.memory.digests import one_line, sha_of
from awp_celery.engine.tenancy import memory_owner
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.steps.attempt import Attempt
from awp_celery.store.curated import Note
from awp_celery.tools.generated.checks import fingerprint


def curate(attempt: Attempt) -> Outcome:
    redact = attempt.secrets.redact
    store = attempt.store
    tools = store.generated_tools()
    facts = redact(lasting_facts(store.digests()))
    antipatterns = redact(attempt.spec.input["antipatterns"])
    notes = [
        *(Note("tool", name, tool_line(redact(spec)), fingerprint(spec)) for name, spec in tools.items()),
        *(Note("fact", sha_of(fact)[:16], fact) for fact in facts),
        *(Note("antipattern", signature, text) for signature, text in antipatterns.items()),
    ]
    owner = memory_owner(attempt.run, attempt.workflow)
    counts = store.curate(owner, attempt.call_id("curate"), notes)
    return Outcome("complete", output=NOTHING_CURATED | counts)


def tool_line(spec: Json) -> str:
    arguments = ", ".join(spec["parameters"].get("properties", ()))
    return one_line(f"{spec['name']}({arguments}): {spec['description']}", 160)
