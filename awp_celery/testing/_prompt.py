"""A request in a form that is the same for every wire, and what it costs."""

import hashlib
import json
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from awp_celery.json_object import Json
from awp_celery.testing import _tokens
from awp_celery.testing._script import Call, WireName

Kind = Literal["text", "picture", "call", "result", "thought", "signed thought"]


@dataclass(frozen=True)
class Piece:
    """One part of a conversation."""

    # The place of the message that holds it.
    message: int
    # A tool's result has the role "tool" on every wire, and so have its pictures.
    role: str
    kind: Kind
    # For a picture this is its URL, and for a call its arguments.
    text: str
    call_id: str = ""
    tool: str = ""
    signature: str = ""
    cache_control: Json | None = None

    @property
    def identity(self) -> list[str]:
        """What the model reads of it."""
        return [self.role, self.kind, self.text, self.call_id, self.tool, self.signature]

    @property
    def tokens(self) -> int:
        if self.kind == "picture":
            return _tokens.PER_PICTURE
        if self.kind == "signed thought":
            return signed_tokens(self.signature)
        return _tokens.count(self.tool + self.text)


@dataclass(frozen=True, kw_only=True)
class Prompt:
    wire: WireName
    body: Json
    messages: list[Json]
    pieces: list[Piece]
    cap: int | None
    # The schema that the reply must fit.
    schema: Json | None
    # Each tool's name and the schema of its arguments.
    tool_schemas: list[tuple[str, Json]]

    @property
    def model(self) -> str:
        return str(self.body["model"])

    @property
    def tools(self) -> list[Json]:
        """The tools as sent, without their marks for the cache."""
        sent = self.body.get("tools") or ()
        return [{key: value for key, value in tool.items() if key != "cache_control"} for tool in sent]

    def of_kind(self, *kinds: Kind) -> list[Piece]:
        return [piece for piece in self.pieces if piece.kind in kinds]

    def count_tokens(self) -> int:
        texts = [_joined(self.of_kind("text", "result"))]
        texts += [json_text(part) for part in (self.tools, self.schema) if part]
        others = self.of_kind("picture", "call", "thought", "signed thought")
        framing = _tokens.PER_REQUEST + _tokens.PER_MESSAGE * len(self.messages)
        return framing + sum(map(_tokens.count, texts)) + sum(piece.tokens for piece in others)

    def sign(self, thought: str, tokens: int, position: int) -> str:
        """The signature of a thought that follows the first `position` pieces.

        It depends on no state, so a conversation can go on against a new server.
        """
        before = [piece.identity for piece in self.pieces[:position]]
        signed = json.dumps([self.model, self.tools, before, thought, tokens], sort_keys=True)
        return f"{tokens}.{hashlib.sha256(signed.encode()).hexdigest()}"

    def as_call(self, headers: dict[str, str], hung_up: Callable[[], bool]) -> Call:
        texts = self.of_kind("text")
        from_user = [piece for piece in texts if piece.role == "user"]
        return Call(
            wire=self.wire,
            model=self.model,
            messages=self.messages,
            system=_joined(piece for piece in texts if piece.role in ("system", "developer")),
            prompt=_joined(piece for piece in from_user if piece.message == from_user[0].message),
            text=_joined(self.of_kind("text", "result")),
            tools=[name for name, _ in self.tool_schemas],
            tool_results=[parsed(piece.text) for piece in self.of_kind("result")],
            pictures=[piece.text for piece in self.of_kind("picture")],
            max_tokens=self.cap,
            body=self.body,
            headers=headers,
            received_at=time.time(),
            _hung_up=hung_up,
        )


def signed_tokens(signature: str) -> int:
    """The length of the hidden thought that a signature stands for."""
    length = signature.partition(".")[0]
    return int(length) if length.isdecimal() else 0


def as_parts(content: str | list[Json] | None) -> list[Json]:
    """A message's content as a list of parts, which plain text is short for."""
    if isinstance(content, list):
        return content
    return [{"type": "text", "text": content}] if content else []


def text_of(content: str | list[Json] | None) -> str:
    return "\n\n".join(part["text"] for part in as_parts(content) if part["type"] == "text")


def json_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _joined(pieces: Iterable[Piece]) -> str:
    return "\n\n".join(piece.text for piece in pieces)
