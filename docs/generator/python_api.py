"""The page of public Python names."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any, is_typeddict

import awp_celery
from awp_celery import testing
from awp_celery.declared import DeclaredField, declared_fields
from docs.generator.markdown import code, fenced, link, table, written
from docs.generator.python_text import attribute, constructor, prose_of, signature, type_of

_INTRODUCTION = """# Python API

```python
from awp_celery import Client

with Client() as client:
    result = client.submit("examples/review", "Adopt a monorepo", max_cost_usd=0.50).result()
    print(result.status, result.state)
```

These are all the public names. Import them from `awp_celery`, and those for tests from `awp_celery.testing`. Every
other module is private, and may change in any release.

In a signature, `Json` is a `dict` that holds JSON values. `Source` is a workflow in any form: a path, a deployed name
or a `Workflow`. The keywords of `Client.submit` mean what the
[fields of a request for a new run](routes.md#newrun) mean, except that `workflow` and `inputs` may name local files."""

# A name that is in none of these is listed under _OTHERS.
_GROUPS = {
    "Writing a workflow": "Workflow Node once",
    "Starting and steering runs": "Client RunHandle AsyncClient AsyncRunHandle WorkflowRunner mount",
    "Results": "RunResult StepResult Usage Waiting Loss RunSummary RunEvent LiveText DeadLetter",
    "In an agent's own code": "LLMClient StandaloneAgent Team NewNode TeamAnswer TeamEvent Inbox Message",
    "Executors": "Execution ExecutionResult",
    "Reading a workflow's files": "validate_workflow parse_manifest parse_agent",
    "Errors": "AwpError InvalidInput UnknownRun RunIdTaken StoreUnavailable NewerFormat OutcomeUnknown ToolRefused",
}
_OTHERS = "Other names"
# A program is given these, and never makes one.
_ONLY_GIVEN = ("RunHandle", "AsyncRunHandle", "Node")
_EMPTY_VALUES = {"dict": "{}", "list": "[]"}


def pages() -> dict[str, str]:
    groups = {title: names.split() for title, names in _GROUPS.items()}
    groups[_OTHERS] = [
        name for name in awp_celery.__all__ if not any(name in each for each in groups.values())
    ]
    groups["Testing"] = sorted(testing.__all__, key=lambda name: name != "ScriptedModel")
    groups = {title: names for title, names in groups.items() if names}
    contents = (
        f"- {title}: {', '.join(link(code(name), name) for name in names)}" for title, names in groups.items()
    )
    parts = [_INTRODUCTION, "\n".join(contents)]
    for title, names in groups.items():
        parts.append(f"## {title}")
        for name in names:
            parts += _described(name, getattr(testing if title == "Testing" else awp_celery, name))
    return {"python-api.md": "\n\n".join(parts)}


def _described(name: str, value: Any) -> Iterator[str]:
    yield f"### {code(name)}"
    if not inspect.isclass(value):
        yield from _callable(name, value)
        return
    members = _own_members(value)
    fields = [field for field in declared_fields(value) if field.annotation]
    is_error = issubclass(value, Exception)
    if "__init__" in members and not (is_dataclass(value) or is_error or name in _ONLY_GIVEN):
        yield fenced("python", constructor(name, members["__init__"]))
    yield prose_of(value)
    if is_error:
        base = next(each for each in value.__mro__[1:] if _is_known(each))
        yield f"It is a subclass of {code(base.__name__)}."
    if fields:
        yield _table_of(fields, has_keys=is_typeddict(value))
    for member_name, member in members.items():
        if not member_name.startswith("_") and (isinstance(member, property) or inspect.isroutine(member)):
            yield from _member(name, member_name, member)


def _callable(name: str, value: Any) -> Iterator[str]:
    """A function, or an object that is called like one and has methods too."""
    is_function = inspect.isfunction(value)
    stub = signature(name, value if is_function else type(value).__call__)
    yield fenced("python", re.sub(r"\bself,\s+", "", stub))
    yield prose_of(value)
    for member_name, member in _own_members(type(value)).items():
        if not member_name.startswith("_"):
            yield from _member(name, member_name, member)


def _is_known(error: type) -> bool:
    return error.__module__ == "builtins" or error.__name__ in awp_celery.__all__


def _own_members(owner: type) -> dict[str, Any]:
    """What the class and its bases in this package define."""
    members: dict[str, Any] = {}
    for each in reversed(owner.__mro__):
        if each.__module__.startswith("awp_celery."):
            members |= vars(each)
    return members


def _member(owner: str, name: str, member: Any) -> Iterator[str]:
    yield f"#### {code(f'{owner}.{name}')}"
    if isinstance(member, property):
        assert member.fget
        yield fenced("python", attribute(name, member.fget))
        yield prose_of(member)
        return
    function = getattr(member, "__func__", member)
    original = inspect.unwrap(function)
    if owner.startswith("Async") and original is not function:
        twin = original.__qualname__
        yield f"This is {link(code(twin), twin)} as a coroutine."
        return
    yield fenced("python", signature(name, original))
    yield prose_of(function)


def _table_of(fields: list[DeclaredField], *, has_keys: bool) -> str:
    rows = []
    for field in fields:
        default = _default(field)
        note = f" The default is {code(default)}." if default else ""
        rows.append([code(field.name), type_of(field), written(field.meaning) + note])
    return table(("Key" if has_keys else "Field", "Type", "Meaning"), rows)


def _default(field: DeclaredField) -> str:
    if not field.default.startswith("field("):
        return field.default
    factory = re.search(r"default_factory=(\w+)", field.default)
    return _EMPTY_VALUES.get(factory[1], "") if factory else ""
