"""The memory tools, and what a prompt and a finished step have to do with memory.

Memory reads as the workflow's own files followed by what its runs have added.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date

from awp_celery.engine.events import Json
from awp_celery.engine.values import as_text, encodable
from awp_celery.spec.memory import Memory
from awp_celery.spec.workflow import Workflow
from awp_celery.store.memory import Entry, Written
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Scope, Tool, parameters

_LONG_TERM_PATH = "workspace/MEMORY.md"
_LOG_FOLDER = "workspace/memory"
_CHARS_PER_TOKEN = 4
_LOGGED_CHARS = 200
_FOUND_CHARS = 500
_CURATED_LOGS = 5
_CURATED_LINES = 10


def may_inject(workflow: Workflow, agent_memory: Memory) -> bool:
    """False where the prompt is certain to get no memory, so that Redis need not be asked."""
    sections = (workflow.manifest.memory, agent_memory)
    if not all(each.enabled and each.long_term.enabled and each.long_term.inject for each in sections):
        return False
    return _injected_chars(workflow, agent_memory) > 0 and (
        _has_section(workflow)
        or _LONG_TERM_PATH in workflow.bundle.files
        or workflow.loop is not None
        or any(agent.file.capabilities.tools.enabled for agent in workflow.agent_folders.values())
    )


def injected_memory(scope: Scope, agent_memory: Memory) -> str:
    if not may_inject(scope.workflow, agent_memory):
        return ""
    chars = _injected_chars(scope.workflow, agent_memory)
    most_bytes = min(4 * chars, scope.settings.limits.blob_bytes)  # a character takes at most 4
    return _long_term(scope, most_bytes)[:chars].strip()


def log_result(scope: Scope, result: Json) -> None:
    if not (_has_section(scope.workflow) and _is_on(scope, daily=True)):
        return
    if not all(section.daily_log.auto_write for section in _sections(scope)):
        return
    lines = [f"{scope.caller} finished with confidence {result.get('confidence', 'unstated')}"]
    for name, value in scope.secrets.redact(result).items():  # before the cut, which could halve a secret
        if name != "confidence":
            lines.append(f"- {name}: {' '.join(as_text(value)[:_LOGGED_CHARS].split())}")
    try:
        _append(scope, f"{scope.lease.step}|{scope.lease.generation}|result", "\n".join(lines), daily=True)
    except ToolError as error:
        scope.warn(f"The result was not logged. {error.message}")


def _read(call: Call, args: Json) -> Json:
    scope, target = call.scope, args["target"]
    _require(scope, daily=target != "long_term")
    if target == "long_term":
        content = _long_term(scope)
        return {"exists": bool(content), "content": content}
    logs = _Logs(scope)
    if target == "dates":
        return {"dates": logs.names}
    name = args.get("date") or str(logs.today)
    if name not in logs.names and not _as_date(name):
        raise ToolError(400, f"{name} is not a date. Write it as YYYY-MM-DD.")
    content = logs.text(name)
    return {"exists": bool(content), "date": name, "content": content}


def _write(call: Call, args: Json) -> Json:
    daily = args["target"] == "daily"
    _require(call.scope, daily=daily)
    if not args["content"].strip():
        raise ToolError(400, "The content is empty. Say what is to be remembered.")
    written = _append(call.scope, call.id, args["content"].strip(), daily=daily)
    if daily:
        return {"target": "daily", "path": f"{_LOG_FOLDER}/{written.day}.md", "date": str(written.day)}
    return {"target": "long_term", "path": _LONG_TERM_PATH}


def _search(call: Call, args: Json) -> Json:
    scope = call.scope
    if not all(section.enabled and section.search_enabled for section in _sections(scope)):
        raise ToolError(403, "Memory search is off. See `memory.enabled` and `memory.search_enabled`.")
    wanted = re.compile(re.escape(args["query"]), re.IGNORECASE)
    results: list[Json] = []
    total = 0
    for source, text in _sources(scope):
        for number, line in enumerate(text.split("\n"), 1):
            if found := wanted.search(line):
                total += 1
                if total <= args["max_results"]:
                    start = max(0, found.start() - _FOUND_CHARS // 2) if len(line) > _FOUND_CHARS else 0
                    results.append({"source": source, "line": number, "text": line[start:][:_FOUND_CHARS]})
    return {"results": results, "total": total}


def _curate(call: Call, args: Json) -> Json:
    scope = call.scope
    _require(scope, daily=True)
    _require(scope, daily=False)
    logs, known = _Logs(scope), _long_term(scope)
    recent = [
        name for name in logs.names if (day := _as_date(name)) and (logs.today - day).days < args["days"]
    ]
    notes = []
    for name in reversed(recent[:_CURATED_LOGS]):
        lines = [line for line in logs.text(name).splitlines() if line.strip() and not line.startswith("#")]
        notes += [f"- {name}: {line.removeprefix('- ')}" for line in lines[:_CURATED_LINES]]
    new = "\n".join(note for note in dict.fromkeys(notes) if f"{note}\n" not in known)
    return {"curated": _append(scope, call.id, new, daily=False).lines, "path": _LONG_TERM_PATH}


class _Logs:
    """The daily logs. Those in the workflow's folder are its author's, and do not expire."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        workflow = scope.workflow
        self.today, days = scope.store.memories.days(workflow.name, _retention_days(workflow))
        self._stored = {str(day): day for day in days}
        files = (path.removeprefix(f"{_LOG_FOLDER}/") for path in workflow.bundle.under(_LOG_FOLDER))
        seeded = {name.removesuffix(".md") for name in files if name.endswith(".md") and "/" not in name}
        self.names = sorted({*seeded, *self._stored}, reverse=True)

    def text(self, name: str) -> str:
        workflow, day = self._scope.workflow, self._stored.get(name)
        added = self._scope.store.memories.log(workflow.name, day) if day else ""
        return _joined(workflow.bundle.text(f"{_LOG_FOLDER}/{name}.md"), added)


def _sources(scope: Scope) -> Iterator[tuple[str, str]]:
    if _is_on(scope, daily=False):
        yield "MEMORY.md", _long_term(scope)
    if _is_on(scope, daily=True):
        logs = _Logs(scope)
        yield from ((f"memory/{name}.md", logs.text(name)) for name in logs.names)


def _long_term(scope: Scope, max_bytes: int | None = None) -> str:
    added = scope.store.memories.long_term(scope.workflow.name, max_bytes)
    return _joined(scope.workflow.bundle.text(_LONG_TERM_PATH), added)


def _joined(seed: str | None, added: str) -> str:
    return f"{seed.rstrip()}\n\n{added}".lstrip() if seed and added else seed or added


def _append(scope: Scope, identity: str, text: str, *, daily: bool) -> Written:
    entry = Entry(identity, encodable(scope.secrets.redact(text)), daily)
    most = scope.settings.limits.blob_bytes
    written = scope.store.memories.append(
        scope.lease,
        scope.workflow.name,
        entry,
        retention_days=_retention_days(scope.workflow),
        max_bytes=most,
    )
    if written is None:
        what = "Today's log" if daily else "Long-term memory"
        raise ToolError(413, f"{what} is full ({most:,} bytes). The operator can raise limits.blob_bytes.")
    return written


def _sections(scope: Scope) -> list[Memory]:
    agent = scope.workflow.agents.get(scope.caller)
    return [scope.workflow.manifest.memory, *([agent.file.memory] if agent else [])]


def _is_on(scope: Scope, *, daily: bool) -> bool:
    return all(
        each.enabled and (each.daily_log if daily else each.long_term).enabled for each in _sections(scope)
    )


def _require(scope: Scope, *, daily: bool) -> None:
    if not _is_on(scope, daily=daily):
        tier = "daily_log" if daily else "long_term"
        raise ToolError(403, f"That memory is off. See `memory.enabled` and `memory.{tier}.enabled`.")


def _has_section(workflow: Workflow) -> bool:
    return "memory" in workflow.manifest.model_fields_set


def _retention_days(workflow: Workflow) -> int:
    return workflow.manifest.memory.daily_log.retention_days


def _injected_chars(workflow: Workflow, agent_memory: Memory) -> int:
    own = agent_memory.long_term
    tier = own if "max_tokens" in own.model_fields_set else workflow.manifest.memory.long_term
    return tier.max_tokens * _CHARS_PER_TOKEN


def _as_date(name: str) -> date | None:
    with suppress(ValueError):
        if str(day := date.fromisoformat(name)) == name:
            return day
    return None


TOOLS: tuple[Tool, ...] = (
    Tool(
        "memory.read",
        "Read long-term memory, a day's log (date: YYYY-MM-DD, else today), or the dates that have logs.",
        parameters(
            target={"type": "string", "enum": ["long_term", "daily", "dates"], "default": "long_term"},
            date={"type": "string"},
        ),
        _read,
        repeatable=True,
        read_only=True,
    ),
    Tool(
        "memory.write",
        "Add a note to the memory that later runs see.",
        parameters(
            ["content"],
            content={"type": "string"},
            target={"type": "string", "enum": ["daily", "long_term"], "default": "daily"},
        ),
        _write,
        repeatable=True,
    ),
    Tool(
        "memory.search",
        "Find the lines of memory that contain a text.",
        parameters(
            ["query"],
            query={"type": "string", "minLength": 1},
            max_results={"type": "integer", "minimum": 1, "default": 10},
        ),
        _search,
        repeatable=True,
        read_only=True,
    ),
    Tool(
        "memory.curate",
        "Copy the first lines of recent daily logs to long-term memory.",
        parameters(days={"type": "integer", "minimum": 1, "default": 7}),
        _curate,
        repeatable=True,
    ),
)
