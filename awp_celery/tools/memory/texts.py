"""Memory reads as the workflow's own files followed by what its runs have added."""

from awp_celery.definition.models.memory import Memory
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.tenancy import memory_owner
from awp_celery.runlog.values import encodable
from awp_celery.store.memory import Entry, Written
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Scope

LONG_TERM_PATH = "workspace/MEMORY.md"
LOG_FOLDER = "workspace/memory"


class Logs:
    """The daily logs. Those in the workflow's folder are its author's, and do not expire."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        workflow = scope.workflow
        self._owner = memory_owner(scope.run, workflow)
        self.today, days = scope.store.days_with_a_log(self._owner, _retention_days(workflow))
        self._stored = {str(day): day for day in days}
        files = (path.removeprefix(f"{LOG_FOLDER}/") for path in workflow.bundle.under(LOG_FOLDER))
        seeded = {name.removesuffix(".md") for name in files if name.endswith(".md") and "/" not in name}
        self.names = sorted({*seeded, *self._stored}, reverse=True)

    def text(self, name: str) -> str:
        workflow, day = self._scope.workflow, self._stored.get(name)
        added = self._scope.store.daily_log(self._owner, day) if day else ""
        return _joined(workflow.bundle.text(f"{LOG_FOLDER}/{name}.md"), added)


def long_term(scope: Scope, max_bytes: int | None = None) -> str:
    added = scope.store.long_term_memory(memory_owner(scope.run, scope.workflow), max_bytes)
    return _joined(scope.workflow.bundle.text(LONG_TERM_PATH), added)


def _joined(seed: str | None, added: str) -> str:
    return f"{seed.rstrip()}\n\n{added}".lstrip() if seed and added else seed or added


def append(scope: Scope, identity: str, text: str, *, daily: bool) -> Written:
    entry = Entry(identity, encodable(scope.secrets.redact(text)), daily)
    most = scope.settings.limits.blob_bytes
    written = scope.store.append_memory(
        memory_owner(scope.run, scope.workflow),
        entry,
        retention_days=_retention_days(scope.workflow),
        max_bytes=most,
    )
    if written is None:
        what = "Today's log" if daily else "Long-term memory"
        raise ToolError(413, f"{what} is full ({most:,} bytes). The operator can raise limits.blob_bytes.")
    return written


def sections(scope: Scope) -> list[Memory]:
    return [scope.workflow.manifest.memory, *([scope.agent.file.memory] if scope.agent else [])]


def is_on(scope: Scope, *, daily: bool) -> bool:
    return all(
        each.enabled and (each.daily_log if daily else each.long_term).enabled for each in sections(scope)
    )


def _retention_days(workflow: Workflow) -> int:
    return workflow.manifest.memory.daily_log.retention_days
