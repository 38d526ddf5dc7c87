"""Puts a Lua script together: its own file, after `lua/lib/base.lua` and the libraries that its `--include` names.

Redis defines every function anew on each call, which can take longer than the script's commands. So a function that
the script does not reach is left out, and one that is reached only through another is defined inside that other.

That is done by pattern, and asks three things of the Lua. A library's function starts with `local function` and ends
with `end`, both in the first column. A comment has its line to itself. And no parameter of a library's function hides
a name that comes before it, which `tests/store/test_scripts.py` checks.
"""

import re
from functools import cache
from importlib.resources import files

from awp_celery.store import keys

# The moves of a step call into these libraries, so they are included ahead of `steps`.
_BEFORE_STEPS = ("journal", "tallies", "spend", "permits", "window", "tenants", "lifelines")
# A word after a dot or in quotes is a field or a text, and not the name of a function.
_NAME = re.compile(r"(?<![\w'])(?<!\w\.)\w+")
_INCLUDE = re.compile(r"--include (.*)")
_COMMENT = re.compile(r"^ *--.*\n", re.MULTILINE)
# A function on one line, or one that goes on to the next `end` in the first column.
_FUNCTION = re.compile(
    r"^(?P<head>local function (?P<name>\w+)\([^)]*\))(?P<body>.* end\n|(?s:.*?)^end\n)", re.MULTILINE
)

# A place in a script, as the names of the functions around it, the outermost first.
_Scope = tuple[str, ...]
_TOP: _Scope = ()


@cache
def source(name: str) -> str:
    """A script's Lua, ready to be sent."""
    texts = _texts()
    libraries = [texts[f"lib/{each}"] for each in _libraries_of(texts[name])]
    library = _COMMENT.sub("", "\n".join(libraries))
    body = _COMMENT.sub("", texts[name])
    return keys.written_out(f"{_arranged(library, body)}\n{body}")


@cache
def _texts() -> dict[str, str]:
    """Every Lua file by name.

    They are read all at once, so that an upgrade in place cannot give a running worker the scripts of another release.
    """
    texts = {}
    for folder in (files(__package__) / "lua").iterdir():
        if not folder.is_dir():
            continue
        # A script is known by its file's name alone. Its folder only sorts it for the reader.
        prefix = "lib/" if folder.name == "lib" else ""
        for file in folder.iterdir():
            if file.name.endswith(".lua"):
                texts[prefix + file.name.removesuffix(".lua")] = file.read_text(encoding="utf-8")
    return texts


def _libraries_of(script: str) -> list[str]:
    names = ["base"]
    if included := _INCLUDE.match(script):
        for name in included[1].split():
            if name == "steps":
                names += _BEFORE_STEPS
            names.append(name)
    return names


def _arranged(library: str, body: str) -> str:
    """The library, with each function that `body` reaches in the innermost scope that holds all of its callers."""
    functions = list(_FUNCTION.finditer(library))
    scope_by_name = _scopes_of(functions, top_level=_FUNCTION.sub("", library) + body)

    def with_inner_functions(function: re.Match[str], scope: _Scope) -> str:
        if scope_by_name.get(function["name"]) != scope:
            return ""
        inside = (*scope, function["name"])
        inner = "".join(with_inner_functions(each, inside) for each in functions)
        return f"{function['head']}\n{inner}{function['body']}"

    return _FUNCTION.sub(lambda function: with_inner_functions(function, _TOP), library)


def _scopes_of(functions: list[re.Match[str]], top_level: str) -> dict[str, _Scope]:
    """Where each function that is reached has to be defined."""
    used_within = dict.fromkeys(_NAME.findall(top_level), _TOP)
    scopes = {}
    # A local function can only be called by what follows it, so from the end, all of its callers are met before it.
    for function in reversed(functions):
        name = function["name"]
        if name not in used_within:
            continue
        scopes[name] = used_within[name]
        inside = (*scopes[name], name)
        for used in _NAME.findall(function["body"]):
            used_within[used] = _common_scope(used_within.get(used, inside), inside)
    return scopes


def _common_scope(one: _Scope, other: _Scope) -> _Scope:
    while one != other[: len(one)]:
        one = one[:-1]
    return one
