"""The tools `memory.read`, `memory.write`, `memory.search` and `memory.curate`."""

from collections.abc import Iterator
from datetime import date

from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError
from awp_celery.tools.memory.texts import LOG_FOLDER, LONG_TERM_PATH, Logs, append, is_on, long_term, sections
from awp_celery.tools.types import Call, Scope, Tool, parameters
from awp_celery.words import position_of

# A search shows this much of each line that it finds.
_FOUND_CHARS = 500
# Curating copies the first lines of the latest logs: so many logs, and so many lines of each.
_CURATED_LOGS = 5
_CURATED_LINES = 10


def _read(call: Call, args: Json) -> Json:
    scope = call.scope
    target = args["target"]
    _require(scope, daily=target != "long_term")
    if target == "long_term":
        content = long_term(scope)
        return {"exists": bool(content), "content": content}
    logs = Logs(scope)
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
    content = args["content"].strip()
    if not content:
        raise ToolError(400, "The content is empty. Say what is to be remembered.")
    written = append(call.scope, call.id, content, daily=daily)
    if daily:
        return {"target": "daily", "path": f"{LOG_FOLDER}/{written.day}.md", "date": str(written.day)}
    return {"target": "long_term", "path": LONG_TERM_PATH}


def _search(call: Call, args: Json) -> Json:
    scope = call.scope
    if not all(section.enabled and section.search_enabled for section in sections(scope)):
        raise ToolError(403, "Memory search is off. See `memory.enabled` and `memory.search_enabled`.")
    results: list[Json] = []
    total = 0
    for source, text in _sources(scope):
        for number, line in enumerate(text.split("\n"), 1):
            position = position_of(args["query"], line)
            if position is None:
                continue
            total += 1
            if total <= args["max_results"]:
                results.append({"source": source, "line": number, "text": _around(line, position)})
    return {"results": results, "total": total}


def _around(line: str, position: int) -> str:
    """The line, or if it is long, the part of it around a position."""
    if len(line) <= _FOUND_CHARS:
        return line
    start = max(0, position - _FOUND_CHARS // 2)
    return line[start : start + _FOUND_CHARS]


def _curate(call: Call, args: Json) -> Json:
    scope = call.scope
    _require(scope, daily=True)
    _require(scope, daily=False)
    logs = Logs(scope)
    known = long_term(scope)
    notes = []
    for name in reversed(_recent(logs, args["days"])[:_CURATED_LOGS]):
        lines = [line for line in logs.text(name).splitlines() if line.strip() and not line.startswith("#")]
        notes += [f"- {name}: {line.removeprefix('- ')}" for line in lines[:_CURATED_LINES]]
    new_notes = [note for note in dict.fromkeys(notes) if f"{note}\n" not in known]
    written = append(scope, call.id, "\n".join(new_notes), daily=False)
    return {"curated": written.lines, "path": LONG_TERM_PATH}


def _recent(logs: Logs, days: int) -> list[str]:
    """The names of the logs that are less than so many days old, newest first."""
    recent = []
    for name in logs.names:
        day = _as_date(name)
        if day and (logs.today - day).days < days:
            recent.append(name)
    return recent


def _sources(scope: Scope) -> Iterator[tuple[str, str]]:
    """The name and the text of each part of memory that is on."""
    if is_on(scope, daily=False):
        yield "MEMORY.md", long_term(scope)
    if is_on(scope, daily=True):
        logs = Logs(scope)
        for name in logs.names:
            yield f"memory/{name}.md", logs.text(name)


def _require(scope: Scope, *, daily: bool) -> None:
    """Raise ToolError if the daily log, or without `daily` long-term memory, is off."""
    if not is_on(scope, daily=daily):
        tier = "daily_log" if daily else "long_term"
        raise ToolError(403, f"That memory is off. See `memory.enabled` and `memory.{tier}.enabled`.")


def _as_date(name: str) -> date | None:
    """The date that a name spells as YYYY-MM-DD. Python's other spellings of a date give None."""
    try:
        day = date.fromisoformat(name)
    except ValueError:
        return None
    return day if str(day) == name else None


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
        cumulative="for_good",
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
