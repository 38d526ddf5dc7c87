"""Loads our Lua, and sends it by the shortest way: a step's time goes mostly to these calls."""

import hashlib
import os
import re
from collections import deque
from functools import cache
from importlib.resources import files
from typing import Any

import hiredis
import redis
from redis.exceptions import NoScriptError

from awp_celery.store import keys

# The moves of a step call into these.
_WITH_STEPS = "journal tallies permits window tenants steps"
_FUNCTION = re.compile(r"^local function (\w+)\((?:.* end\n|(?s:.*?)^end\n)", re.MULTILINE)


class Scripts:
    """Holds on to the pool's connections, because the pool probes a socket each time it lends one."""

    def __init__(self, pool: redis.ConnectionPool, constants: str) -> None:
        self._pool = pool
        self._constants = constants
        self._digests: dict[str, str] = {}
        self._idle: deque[Any] = deque()
        self._pid = os.getpid()

    def run(self, name: str, argv: list[str | bytes]) -> Any:
        if self._pid != os.getpid():  # the sockets are the parent's
            self._idle, self._pid = deque(), os.getpid()
        try:
            line = self._idle.pop()
        except IndexError:
            line = self._pool.get_connection()
        try:
            try:
                return self._send(line, name, argv)
            except redis.ConnectionError:  # it may only have gone stale while idle
                line.disconnect()
                return self._send(line, name, argv)
        except BaseException:
            line.disconnect()  # a reply may still be on its way
            raise
        finally:
            self._idle.append(line)

    def _send(self, line: Any, name: str, argv: list[str | bytes]) -> Any:
        if name not in self._digests:
            self._digests[name] = hashlib.sha1(self._text(name).encode(), usedforsecurity=False).hexdigest()
        line.connect()  # Sending would connect too, but to the last primary, without asking the Sentinels.
        try:
            words: Any = ("EVALSHA", self._digests[name], 0, *argv)
            line.send_packed_command([hiredis.pack_command(words)], check_health=False)
            return line.read_response()
        except NoScriptError:
            line.send_command("EVAL", self._text(name), 0, *argv)
            return line.read_response()

    def _text(self, name: str) -> str:
        return f"{self._constants}\n{source(name)}"


@cache
def _texts() -> dict[str, str]:
    """All at once, so that an upgrade in place cannot give a running worker the scripts of another release."""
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


@cache
def source(name: str) -> str:
    """With only the library functions and keys that it reaches, since Redis defines them anew on every call."""
    body = _texts()[name]
    included = re.match(r"--include (.*)", body)
    names = ["base", *(included[1].replace("steps", _WITH_STEPS).split() if included else [])]
    library = "\n".join(_texts()[f"lib/{each}"] for each in names)
    # Lua functions only call earlier ones, so one pass from the end finds all that are unused.
    for function in reversed(list(_FUNCTION.finditer(library))):
        if not re.search(rf"\b{function[1]}\b", library[function.end() :] + body):
            library = library[: function.start()] + library[function.end() :]
    text = f"{library}\n{body}"
    by_value = re.search(r"\bkey\[|pairs\(key\)|RUN_KEYS", text)
    used = [*keys.GLOBAL, *keys.BY_ID] if by_value else re.findall(r"\bkey\.(\w+)", text)
    return f"{keys.lua_table(used)}\n{text}"
