"""The page of commands, from what `--help` is made of."""

import inspect
import re
from collections.abc import Iterator
from enum import Enum
from typing import Any

from typer.main import get_command

from awp_celery.cli.app import app, titled_commands
from docs.generator.markdown import code, fenced, link, table, written

_INTRODUCTION = """# Commands

```sh
awp-celery init my-team
awp-celery run my-team --task "Write a note on tides" --max-cost-usd 0.50
```

Results go to standard output, and progress goes to standard error. `awp-celery COMMAND --help` prints what this page
says of a command. The commands find Redis and everything else in the [settings](settings.md)."""

_USUAL_CODES = """A command exits with 0 when it has done its work, and with 2 for bad input or setup, unless it says
otherwise below. A command that gives a run's result exits by the run's status."""
_EXAMPLE = "Example: "
_EXIT_CODES = "Exit codes: "
_VALUES = {int: "N", float: "NUMBER"}


def pages() -> dict[str, str]:
    root: Any = get_command(app)
    titled = titled_commands(root.commands)
    contents = (
        f"- {title}: {', '.join(link(code(name), name) for name in names)}" for title, names in titled.items()
    )
    parts = [_INTRODUCTION, "\n".join(contents), "## Exit codes"]
    parts += [_USUAL_CODES, _exit_codes(_paragraphs(root.epilog)[0])]
    parts += ["## Flags without a command", _table_of(root.params)]
    for title, commands in titled.items():
        parts.append(f"## {title}")
        for name, command in commands.items():
            parts += _described(name, command)
    return {"commands.md": "\n\n".join(parts)}


def _described(name: str, command: Any) -> Iterator[str]:
    yield f"### {code(name)}"
    notes = _paragraphs(command.epilog)
    inner = getattr(command, "commands", {})
    examples = [note.removeprefix(_EXAMPLE) for note in notes if note.startswith(_EXAMPLE)]
    if examples and not inner:
        yield fenced("sh", "\n".join(examples))
    yield written(_marked("\n\n".join(_paragraphs(command.help))))
    yield from (_marked(note) for note in notes if not note.startswith((_EXAMPLE, _EXIT_CODES)))
    # A hidden flag is one of AWP's, which is there only to say why it is refused.
    if shown := [parameter for parameter in command.params if not parameter.hidden]:
        yield _table_of(shown)
    yield from (_exit_codes(note) for note in notes if note.startswith(_EXIT_CODES))
    for inner_name, each in inner.items():
        yield from _described(f"{name} {inner_name}", each)


def _paragraphs(text: str | None) -> list[str]:
    return [" ".join(each.split()) for each in inspect.cleandoc(text or "").split("\n\n") if each]


def _marked(text: str) -> str:
    """The text with each bare flag as code."""
    return re.sub(r"`[^`]*`|(?<![\w-])--[a-z][\w-]*", lambda found: code(found[0].strip("`")), text)


def _exit_codes(sentence: str) -> str:
    codes = re.split(r", (?=\d )", sentence.removeprefix(_EXIT_CODES).rstrip("."))
    return table(("Exit code", "Meaning"), (_marked(each).split(" ", 1) for each in codes))


def _table_of(parameters: list[Any]) -> str:
    rows = ([_spelling(each), _default(each), written(_marked(each.help or ""))] for each in parameters)
    return table(("Argument or flag", "Default", "Meaning"), rows)


def _spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return _value_of(parameter)
    flags = ", ".join(map(code, [*parameter.opts, *parameter.secondary_opts]))
    return flags if parameter.is_flag else f"{flags} {_value_of(parameter)}"


def _value_of(parameter: Any) -> str:
    """What to write for the parameter: its choices, or a word in capitals."""
    annotation = parameter.type_descriptor.annotation
    if parameter.metavar:
        forms = parameter.metavar.split("|")
    elif inspect.isclass(annotation) and issubclass(annotation, Enum):
        forms = [each.value for each in annotation]
    else:
        forms = [_VALUES.get(annotation, parameter.name.rpartition("_")[2].upper())]
    return " or ".join(map(code, forms))


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    return "" if parameter.default is None or parameter.default is False else code(parameter.default)
