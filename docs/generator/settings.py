"""The page of settings, and the sample file that has each at its default."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel

from awp_celery.declared import DeclaredField, declared_fields
from awp_celery.llm.providers import PROVIDERS
from awp_celery.settings import OTHER_VARIABLES, Settings
from docs.generator.json_types import described_type
from docs.generator.markdown import code, link, table, written
from docs.generator.python_text import prose_of

_INTRODUCTION = """# Settings

```sh
export AWP_REDIS_URL=redis://localhost:6379/0
export AWP_LIMITS__NODES=500
export AWP_TENANTS='{"acme": {"daily_usd": 50}}'
```

Each setting is an environment variable: `AWP_` and its name in capitals, with two underscores before the key of a
section. In a variable, a map is written as JSON, and a list as JSON or with commas. A variable that nearly matches a
setting is ignored, with a warning.

You can also keep the settings in a YAML file, and name it in `AWP_CONFIG`. A variable wins over the file.
`config/awp-celery.yaml` is such a file, with every setting at its default."""

_PROVIDERS = """## Model variables

These are variables only, and cannot be in the settings file. Set them where the workers run. A provider that has no key
is sent nothing. Its address variable replaces its usual address."""

_SAMPLE_NOTICE = """# Generated from the code by `make reference`. Copy it, and name your copy in AWP_CONFIG.
# Every setting is at its default. Each is also a variable, which wins: AWP_LEASE_SECONDS, AWP_LIMITS__NODES.
# docs/reference/settings.md has the keys of each map, and the variables for model providers."""
_SAMPLE_WIDTH = 118


def pages() -> dict[str, str]:
    parts = [_INTRODUCTION]
    for title, fields in _groups().items():
        parts += [f"## {title}", _table_of(Settings, fields)]
        for field in fields:
            if section := _section_of(field):
                parts += [
                    f"### {code(field.name)}",
                    prose_of(section),
                    _table_of(section, declared_fields(section)),
                ]
    providers = (
        [row.name, _variables(row.key_variable, row.account_variable), _variables(row.url_variable)]
        for row in PROVIDERS.values()
        if row.url
    )
    parts += [_PROVIDERS, table(("Provider", "Needs", "Address variable"), providers)]
    others = ([_variables(*names.split()), meaning] for names, meaning in OTHER_VARIABLES.items())
    parts.append(table(("Variable", "Meaning"), others))
    return {"settings.md": "\n\n".join(parts)}


def sample_file() -> str:
    lines = [_SAMPLE_NOTICE]
    for title, fields in _groups().items():
        lines += ["", f"# --- {title} ---", "", *_sample_lines(Settings, fields, "")]
    return "\n".join(lines) + "\n"


def _groups() -> dict[str, list[DeclaredField]]:
    """The settings by topic. In the source, a comment names each topic."""
    groups: dict[str, list[DeclaredField]] = {}
    title = "General"
    for field in declared_fields(Settings):
        title = field.comment or title
        groups.setdefault(title, []).append(field)
    return groups


def _section_of(field: DeclaredField) -> type[BaseModel] | None:
    """The class with the keys of this setting, or with those of each of its entries."""
    annotation = Settings.model_fields[field.name].annotation
    candidates = (annotation, *get_args(annotation))
    return next((each for each in candidates if isinstance(each, type(BaseModel))), None)


def _table_of(owner: type[BaseModel], fields: list[DeclaredField]) -> str:
    schemas = owner.model_json_schema()["properties"]
    rows = []
    for field in fields:
        default = _default(owner, field.name)
        shown = "required" if owner.model_fields[field.name].is_required() else default and code(default)
        if owner is Settings and _section_of(field):
            kind = "section" if "$ref" in schemas[field.name] else "map of sections"
            name, shown = link(code(field.name), field.name), ""
        else:
            name, kind = code(field.name), described_type(schemas[field.name], says_null=False)
        rows.append([name, kind, shown, written(" ".join(field.docstring.split()))])
    return table(("Setting" if owner is Settings else "Key", "Type", "Default", "Meaning"), rows)


def _default(owner: type[BaseModel], name: str) -> str:
    """The default as YAML. It is empty if there is none, or if it depends on the machine."""
    default: Any = owner.model_fields[name].default
    if isinstance(default, str):
        return default
    return json.dumps(default) if isinstance(default, int | float | tuple | dict) else ""


def _sample_lines(owner: type[BaseModel], fields: list[DeclaredField], indent: str) -> Iterator[str]:
    for field in fields:
        margin = f"{indent}# "
        yield textwrap.fill(
            field.meaning,
            _SAMPLE_WIDTH,
            initial_indent=margin,
            subsequent_indent=margin,
            break_on_hyphens=False,
        )
        yield f"{indent}{field.name}: {_default(owner, field.name)}".rstrip()
        default = owner.model_fields[field.name].default
        if isinstance(default, BaseModel):
            yield from _sample_lines(type(default), declared_fields(type(default)), f"{indent}  ")


def _variables(*names: str | None) -> str:
    return ", ".join(code(name) for name in names if name)
