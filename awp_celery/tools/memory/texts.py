"""Reads memory and adds to it. Each text is the workflow's own file, followed by what its runs have added."""

from awp_celery.definition.models.memory import Memory
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.tenancy import memory_owner
from awp_celery.runlog.values import encodable
from awp_celery.store.memory import MemoryEntry, Written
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
        # The name of each log, newest first. It is a date, unless the author named the file otherwise.
        self.names = sorted({*_authors_logs(workflow), *self._stored}, reverse=True)

    def text(self, name: str) -> str:
        """The text of a log, which is empty if there is no log of that name."""
        day = self._stored.get(name)
        added = self._scope.store.daily_log(self._owner, day) if day else ""
        return _joined(self._scope.workflow.bundle.text(f"{LOG_FOLDER}/{name}.md"), added)


def _authors_logs(workflow: Workflow) -> set[str]:
    """The names of the logs in the workflow's folder."""
    files = (path.removeprefix(f"{LOG_FOLDER}/") for path in workflow.bundle.under(LOG_FOLDER))
    return {name.removesuffix(".md") for name in files if name.endswith(".md") and "/" not in name}


def long_term(scope: Scope, max_bytes: int | None = None) -> str:
    """The text of long-term memory. `max_bytes` bounds how much of what runs have added is read."""
    added = scope.store.long_term_memory(memory_owner(scope.run, scope.workflow), max_bytes)
    return _joined(scope.workflow.bundle.text(LONG_TERM_PATH), added)


def _joined(authors: str | None, added: str) -> str:
    if authors and added:
        return f"{authors.rstrip()}\n\n{added}".lstrip()
    return authors or added


def append(scope: Scope, identity: str, text: str, *, daily: bool) -> Written:
    """Add a text to today's log or to long-term memory. Raises ToolError if that is full.

    A second addition with the same `identity` changes nothing.
    """
    entry = MemoryEntry(identity, encodable(scope.masked(text, "a memory")), daily)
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
    """The `memory` sections that apply to the caller: the manifest's, and that of its agent file if it has one."""
    found = [scope.workflow.manifest.memory]
    if scope.agent:
        found.append(scope.agent.file.memory)
    return found


def is_on(scope: Scope, *, daily: bool) -> bool:
    """Whether every section leaves the daily log on, or without `daily`, long-term memory."""
    for section in sections(scope):
        tier = section.daily_log if daily else section.long_term
        if not (section.enabled and tier.enabled):
            return False
    return True


def _retention_days(workflow: Workflow) -> int:
    return workflow.manifest.memory.daily_log.retention_days
