"""The tools `shell.execute` and `terminal.execute`, which run a command line in the sandbox.

Lists of commands catch mistakes. They are no boundary, since a permitted program can start any other.
"""

import os
import posixpath
import re
import shlex
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import partial

from awp_celery.definition.models.capabilities import SandboxCommands
from awp_celery.json_object import Json
from awp_celery.runlog.values import cut_middle
from awp_celery.tools.confined import contained, run_command
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Tool, parameters

_MOST_SECONDS = 120
_MOST_COMMAND_BYTES = 100_000  # Linux takes 128 KiB in one argument.
_MOST_HERE_DOCUMENTS = 100
_STDOUT_CHARACTERS = 50_000
_STDERR_CHARACTERS = 10_000
_SHOWN_COMMAND_CHARACTERS = 80

_ELEVATING = ("sudo", "su", "pkexec", "doas")
_DESTRUCTIVE = re.compile(r"(rm( \S+)* (/|/\*|~|~/)( .*)?|mkfs.*|(shutdown|reboot|halt|poweroff)( .*)?)")
_SEPARATORS = ";&|()\n`"
# The word after one of these is a command again.
_KEYWORDS = {
    "if",
    "then",
    "elif",
    "else",
    "fi",
    "while",
    "until",
    "do",
    "done",
    "esac",
    "!",
    "{",
    "}",
    "time",
}
_COMMENT_LINE = re.compile(r"(?m)^[ \t]*#.*")
_ASSIGNMENT = re.compile(r"\w+=.*", re.DOTALL)
_HERE_DOCUMENT = re.compile(r"(?<!<)<<-?\s*(['\"]?)(\w++)\1([^\n]*+)\n.*?^\t*\2$", re.DOTALL | re.MULTILINE)
# The `&` of a redirection such as `2>&1`, which separates no commands.
_REDIRECTION = re.compile(r"(?<=[<>])&|&(?=>)")


def _execute(call: Call, arguments: Json, *, refused: Iterable[str] = ()) -> Json:
    command = arguments["command"]
    if "\0" in command or len(command.encode(errors="replace")) > _MOST_COMMAND_BYTES:
        raise ToolError(
            400, "The command is too long, or holds a NUL. Write a script to a file and run that."
        )
    _check(command, call.scope.sandbox.commands, refused)
    if folder := call.scope.files.resolve(arguments.get("cwd") or "."):
        command = f"cd -- {shlex.quote(folder)} || exit; {command}"
    shell = "/bin/bash" if os.access("/bin/bash", os.X_OK) else "/bin/sh"
    finished = run_command(call, [shell, "-c", command], seconds=min(arguments["timeout"], _MOST_SECONDS))
    data = {
        "stdout": cut_middle(finished.stdout, _STDOUT_CHARACTERS),
        "stderr": cut_middle(finished.stderr, _STDERR_CHARACTERS),
        "returncode": finished.code,
    }
    if finished.timed_out:
        raise ToolError(408, finished.cause, data)
    return data


def _check(line: str, lists: SandboxCommands, refused: Iterable[str]) -> None:
    """Raise ToolError if a command in the line is destructive, is one of `refused`, or breaks the workflow's lists."""
    try:
        commands = _commands(line)
    except ValueError as error:
        if lists.allowed or lists.denied:
            raise ToolError(400, f"The command cannot be checked: {error}. Simplify its quoting.") from None
        return
    if (lists.allowed or lists.denied) and re.search(r"\$\(|`", line):
        raise ToolError(403, "sandbox.commands does not permit $(...) or backticks. Use a pipe or a file.")
    for command in commands:
        name = command.partition(" ")[0]
        if name in refused or _DESTRUCTIVE.fullmatch(command):
            shown = command[:_SHOWN_COMMAND_CHARACTERS]
            raise ToolError(403, f"`{shown}` is refused. Work on the run's files, without privileges.")
        if _listed(command, lists.denied):
            raise ToolError(403, f"{name} is denied by sandbox.commands.denied. Do without it.")
        if lists.allowed and not _listed(command, lists.allowed):
            raise ToolError(403, f"{name} is not in sandbox.commands.allowed: {', '.join(lists.allowed)}.")


def _commands(line: str) -> list[str]:
    """The simple commands in a line, each starting with the bare name of its program."""
    if line.count("<<") > _MOST_HERE_DOCUMENTS:  # Each one costs a search of the rest.
        raise ValueError("it has too many here-documents")
    text = _HERE_DOCUMENT.sub(r"\3", line)  # This keeps the rest of the line that opens each.
    text = text.replace("\\\n", "")
    text = _REDIRECTION.sub("", text)
    text = _COMMENT_LINE.sub("", text)
    lexer = shlex.shlex(text, posix=True, punctuation_chars=_SEPARATORS)
    lexer.whitespace = " \t\r"
    lexer.whitespace_split = True
    lexer.commenters = ""
    commands: list[list[str]] = [[]]
    for word in lexer:
        if word and not word.strip(_SEPARATORS):
            commands.append([])
        elif commands[-1]:
            commands[-1].append(word)
        elif word not in _KEYWORDS and not _ASSIGNMENT.fullmatch(word):
            commands[-1].append(posixpath.basename(word))
    return [" ".join(words) for words in commands if words and words[0] != "for"]


def _listed(command: str, patterns: Iterable[str]) -> bool:
    """Whether a pattern matches the command. Each names a program, or a program and its first arguments."""
    return any(fnmatchcase(command, each) or fnmatchcase(command, f"{each} *") for each in patterns)


_PARAMETERS = parameters(
    ["command"],
    command={"type": "string"},
    timeout={"type": "number", "exclusiveMinimum": 0, "default": 30},
    cwd={"type": "string"},
)

TOOLS: tuple[Tool, ...] = tuple(
    Tool(
        name,
        "Run a shell command in a sandbox, on the run's files. chmod has no effect: run a script with `sh`.",
        _PARAMETERS,
        partial(_execute, refused=refused),
        repeatable=lambda call, _: contained(call),
        seconds=_MOST_SECONDS,
    )
    for name, refused in (("shell.execute", ()), ("terminal.execute", _ELEVATING))
)
