"""Puts our Lua scripts together, and sends them by the shortest way: a step's time goes mostly to these calls.

A script is its own file, after `lua/lib/base.lua` and the libraries that the `--include` in its first line names.
Redis defines every function anew on each call, so those that a script does not reach are left out. That is done by
pattern, and asks two things of the Lua. A library's function starts with `local function` and ends with `end`, both in
the first column. And a comment has its line to itself, so that it can be dropped before names are looked for.
"""

import hashlib
import os
import re
from collections import deque
from collections.abc import Collection
from functools import cache
from importlib.resources import files
from typing import Any

import hiredis
import redis
from redis.exceptions import NoScriptError

from awp_celery.store import keys

# The moves of a step call into these libraries, so they are included ahead of `steps`.
_BEFORE_STEPS = ("journal", "tallies", "spend", "permits", "window", "tenants", "lifelines")
_SLICE_BYTES = 64 * 1024
_WORD = re.compile(r"\w+")
_INCLUDE = re.compile(r"--include (.*)")
_COMMENT = re.compile(r"^ *--.*\n", re.MULTILINE)
# A function on one line, or one that goes on to the next `end` in the first column.
_FUNCTION = re.compile(r"^local function (\w+)\((?:.* end\n|(?s:.*?)^end\n)", re.MULTILINE)
_KEY_BY_NAME = re.compile(r"\bkey\.(\w+)")
_KEY_BY_VALUE = re.compile(r"\bkey\[|pairs\(key\)|RUN_KEYS")


class Scripts:
    """Runs scripts by name. It holds on to the pool's connections, because the pool probes each one that it lends."""

    def __init__(self, pool: redis.ConnectionPool, constants: str) -> None:
        """`constants` is Lua that goes before every script."""
        self._pool = pool
        self._constants = constants
        self._digests: dict[str, str] = {}
        self._idle: deque[Any] = deque()
        self._pid = os.getpid()

    def run(self, name: str, argv: list[str | bytes]) -> Any:
        if self._pid != os.getpid():  # After a fork, the sockets are the parent's.
            self._idle = deque()
            self._pid = os.getpid()
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._pool.get_connection()
        try:
            try:
                return self._send(connection, name, argv)
            except redis.ConnectionError:  # It may only have gone stale while it was idle.
                connection.disconnect()
                return self._send(connection, name, argv)
        except BaseException:
            connection.disconnect()  # A reply may still be on its way.
            raise
        finally:
            self._idle.append(connection)

    def _send(self, connection: Any, name: str, argv: list[str | bytes]) -> Any:
        if name not in self._digests:
            self._digests[name] = hashlib.sha1(self._text(name).encode(), usedforsecurity=False).hexdigest()
        # Sending would connect too, but to the last primary, without asking the Sentinels.
        connection.connect()
        try:
            words: Any = ("EVALSHA", self._digests[name], 0, *argv)
            send_in_slices(connection, words)
            return connection.read_response()
        except NoScriptError:
            send_in_slices(connection, ("EVAL", self._text(name), 0, *argv))
            return connection.read_response()

    def _text(self, name: str) -> str:
        return f"{self._constants}\n{source(name)}"


def send_in_slices(connection: Any, words: Any) -> None:
    """Send a command. The socket's timeout holds for each slice, so a link that is slow is not taken for one that
    is dead.
    """
    packed = memoryview(hiredis.pack_command(words))
    slices = [packed[start : start + _SLICE_BYTES] for start in range(0, len(packed), _SLICE_BYTES)]
    connection.send_packed_command(slices, check_health=False)


@cache
def source(name: str) -> str:
    """A script's Lua without comments, and with only the library functions and the keys that it reaches."""
    texts = _texts()
    libraries = [texts[f"lib/{each}"] for each in _libraries_of(texts[name])]
    library = _COMMENT.sub("", "\n".join(libraries))
    body = _COMMENT.sub("", texts[name])
    text = f"{_without_unused_functions(library, body)}\n{body}"
    return f"{keys.lua_table(_keys_used_in(text))}\n{text}"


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


def _without_unused_functions(library: str, body: str) -> str:
    # A local function can only be called by what follows it, so one look at each, from the end, finds all the unused.
    words_used = set(_WORD.findall(body))
    kept: list[str] = []
    end = len(library)
    for function in reversed(list(_FUNCTION.finditer(library))):
        between = library[function.end() : end]
        kept.append(between)
        words_used.update(_WORD.findall(between))
        if function[1] in words_used:
            kept.append(function[0])
            words_used.update(_WORD.findall(function[0]))
        end = function.start()
    kept.append(library[:end])
    return "".join(reversed(kept))


def _keys_used_in(text: str) -> Collection[str]:
    """The names of the keys that this Lua can reach. If it picks a key by a value, that is all of them."""
    if _KEY_BY_VALUE.search(text):
        return [*keys.GLOBAL, *keys.BY_ID]
    return _KEY_BY_NAME.findall(text)
