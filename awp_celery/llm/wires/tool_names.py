"""Maps dotted tool names to the letters, digits, `_` and `-` that providers accept, and back."""

import hashlib
import re
from collections.abc import Sequence

from awp_celery.llm.types import ToolSpec

MAX_LENGTH = 64
DIGEST_LENGTH = 8

_FORBIDDEN = re.compile(r"[^A-Za-z0-9_-]")


class ToolNames:
    """The names of one request's tools on the wire. They depend on the set of tools, not on their order."""

    def __init__(self, tools: Sequence[ToolSpec]) -> None:
        self._to_wire: dict[str, str] = {}
        self._from_wire: dict[str, str] = {}
        # Names that are acceptable as they are go first, and so keep themselves.
        names = {tool.name for tool in tools}
        for name in sorted(names, key=lambda name: (_cleaned(name) != name, name)):
            wire_name = self.to_wire(name)
            self._to_wire[name] = wire_name
            self._from_wire[wire_name] = name

    def to_wire(self, name: str) -> str:
        """The name to send. One that would be empty, too long or another tool's is given a digest as its end."""
        if name in self._to_wire:
            return self._to_wire[name]
        wire_name = _cleaned(name)
        stem = wire_name[: MAX_LENGTH - DIGEST_LENGTH - 1]
        digest = name.encode(errors="replace")
        while not 0 < len(wire_name) <= MAX_LENGTH or wire_name in self._from_wire:
            digest = hashlib.sha256(digest).digest()
            wire_name = f"{stem}_{digest.hex()[:DIGEST_LENGTH]}"
        return wire_name

    def from_wire(self, wire_name: str) -> str:
        """The tool's own name. A name that was not offered comes back as it is, for the caller to refuse."""
        return self._from_wire.get(wire_name, wire_name)


def _cleaned(name: str) -> str:
    return _FORBIDDEN.sub("_", name)
