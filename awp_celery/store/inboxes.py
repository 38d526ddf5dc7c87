"""Agents' inboxes and topics. A run tree keeps them in two keys, named by its root."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from awp_celery.json_object import Json
from awp_celery.store.connection import Connection, encode
from awp_celery.store.leases import Lease, under_lease

MOST_FAILURES = 3
# What a reader adds to a stored message, at most: its time, its failures and punctuation.
OVERHEAD_BYTES = 100
_DEAD_PAGE = 100


class Address(NamedTuple):
    """Two child runs of one workflow have agents of the same names, so a name alone is not enough."""

    run: str
    agent: str

    @property
    def box(self) -> str:
        return _tag("box", self.run, self.agent)

    def seen_from(self, run_id: str) -> str:
        return self.agent if self.run == run_id else f"{self.agent}@{self.run}"


@dataclass(frozen=True, slots=True)
class Letter:
    """A message, as it is stored."""

    id: str
    sender: Address
    to: str
    channel: str
    type: str
    content: Any
    reply_to: str | None = None

    def encoded(self) -> bytes:
        stored = {each.name: getattr(self, each.name) for each in fields(self)}
        return json.dumps(stored, ensure_ascii=False).encode(errors="replace")


@dataclass(frozen=True, slots=True)
class Broadcast:
    """For the other agents of the sender's run: all of them, or `only` these."""

    only: Sequence[Address] | None = None


@dataclass(frozen=True, slots=True)
class Followers:
    """For those who follow the letter's channel. `standing` do so until they unfollow."""

    standing: Sequence[Address] = ()


Audience = Address | Broadcast | Followers


@dataclass(frozen=True, slots=True)
class Delivery:
    letter: Letter
    sent_ms: int
    failures: int


@dataclass(frozen=True, slots=True)
class Page:
    deliveries: list[Delivery]
    more: bool = False
    # Set if there is nothing yet: sleep on the wakeup until then, and look again.
    until_ms: int | None = None


class Whereabouts(NamedTuple):
    has_mail: bool
    parent: str | None


class Inboxes:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def of(self, lease: Lease, agent: str, page_bytes: int) -> "Mailbox":
        return Mailbox(self._connection, lease, Address(lease.run, agent), page_bytes)

    def locate(self, run_id: str, address: Address) -> Whereabouts | None:
        """None if the address is outside the run's tree."""
        args = {"run": run_id, "other": address.run, "box": address.box}
        found = self._connection.script("find_inbox", args).value
        return None if found == "outside" else Whereabouts(found["known"], found["parent"] or None)

    def dead_letters(self, run_id: str) -> Iterator[tuple[Delivery, Address, str]]:
        """Of the run's whole tree: each with who gave it up, and the last reason."""
        args: Json = {"run": run_id, "count": _DEAD_PAGE, "overhead": 0}
        while (reply := self._connection.script("read_dead_letters", args)).value:
            for entry, failure in zip(reply.entries[::2], reply.entries[1::2], strict=True):
                run, agent, reason = json.loads(failure)
                yield _delivery(entry), Address(run, agent), reason
            args["after"] = reply.value


class Mailbox:
    """What one agent does under its step's lease. Every call is safe to repeat."""

    def __init__(self, connection: Connection, lease: Lease, address: Address, page_bytes: int) -> None:
        self._connection = connection
        self._lease = lease
        self._page_bytes = page_bytes
        self.address = address

    def send(self, letter: Letter, audience: Audience, most_bytes: int) -> int | None:
        """How many inboxes it was put in, or None if the tree's messages would pass `most_bytes`."""
        tags = [_tag("channel", letter.channel), _tag("agent", letter.sender.agent), letter.sender.box]
        args = {"id": letter.id, "text": letter.encoded().decode(), "tags": " ".join(tags)}
        route: Json
        match audience:
            case Address():
                route = {"box": audience.box}
            case Broadcast(only):
                route = {"broadcast": True, "boxes": None if only is None else [each.box for each in only]}
            case Followers(standing):
                route = {"topic": _tag("topic", letter.channel), "boxes": [each.box for each in standing]}
        reached = self._do("send_message", {**args, **route, "most_bytes": most_bytes})
        return None if reached == "full" else int(reached)

    def receive(self, count: int, wakeup: str, timeout_ms: int) -> Page:
        return self._page("receive_messages", {"count": count, "wakeup": wakeup, "timeout_ms": timeout_ms})

    def history(self, count: int, channel: str | None = None, sender: Address | str | None = None) -> Page:
        tags = [_tag("channel", channel)] if channel else []
        if sender:
            tags.append(sender.box if isinstance(sender, Address) else _tag("agent", sender))
        return self._page("list_messages", {"count": count, "tags": tags})

    def find(self, message_id: str) -> Letter | None:
        """Among those that this agent was sent."""
        found = self._page("list_messages", {"id": message_id}).deliveries
        return found[0].letter if found else None

    def ack(self, call_id: str, ids: Iterable[str]) -> dict[str, str]:
        """By id: acked, or absent."""
        return self._settle(call_id, ids, None)

    def nack(self, call_id: str, ids: Iterable[str], reason: str) -> dict[str, str]:
        """By id: returned, dead, or absent."""
        return self._settle(call_id, ids, encode([*self.address, reason]))

    def follow(self, topic: str, *, follows: bool) -> None:
        self._do("follow_topic", {"topic": _tag("topic", topic), "follows": follows})

    def _settle(self, call_id: str, ids: Iterable[str], failure: str | None) -> dict[str, str]:
        distinct = list(dict.fromkeys(ids))
        args = {"call": call_id, "ids": distinct, "failure": failure, "most_failures": MOST_FAILURES}
        fates = self._do("settle_messages", args)
        return {each: fates[each] for each in distinct}

    def _page(self, script: str, args: Json) -> Page:
        sizes = {"box": self.address.box, "room": self._page_bytes, "overhead": OVERHEAD_BYTES}
        reply = under_lease(self._connection, self._lease, script, args | sizes)
        return Page([_delivery(entry) for entry in reply.entries], **reply.value)

    def _do(self, script: str, args: Json) -> Any:
        return under_lease(self._connection, self._lease, script, {"box": self.address.box, **args}).value


def _tag(*parts: str) -> str:
    # Models choose these names, so they may hold any character.
    return hashlib.sha256(encode(parts).encode()).hexdigest()[:20]


def _delivery(entry: bytes) -> Delivery:
    stored = json.loads(entry)
    letter = Letter(**stored["message"] | {"sender": Address(*stored["message"]["sender"])})
    return Delivery(letter, stored["at"] // 1000, stored["failures"])
