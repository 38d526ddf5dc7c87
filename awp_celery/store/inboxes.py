"""Agents' inboxes and topics. A run tree keeps them in two keys, named by its root: see lua/lib/inbox.lua."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

from awp_celery.store.connection import Arguments, Connection, ScriptReply, encode
from awp_celery.store.leases import Lease, under_lease

# A message that an agent has nacked so often is a dead letter.
MOST_FAILURES = 3
# What a reader adds to a stored message, at most: its time, its failures and punctuation.
OVERHEAD_BYTES = 100
_NUMBER_DIGITS = 12
_DEAD_PAGE = 100
_TAG_CHARS = 20

# What an ack or a nack has made of a message. It is `absent` if it was not in the inbox.
Fate = Literal["acked", "returned", "dead", "absent"]


class AgentAddress(NamedTuple):
    """Names an agent within a run tree. It includes the run, since two child runs can have agents of the same name."""

    run: str
    agent: str

    @property
    def box(self) -> str:
        """The id of the agent's inbox."""
        return _tag("box", self.run, self.agent)

    def seen_from(self, run_id: str) -> str:
        """How the agents of that run write this address."""
        return self.agent if self.run == run_id else f"{self.agent}@{self.run}"


@dataclass(frozen=True, slots=True)
class Letter:
    """A message, as it is stored."""

    id: str
    sender: AgentAddress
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
    """The audience of the other agents of the sender's run: all of them, or `only` these."""

    only: Sequence[AgentAddress] | None = None


@dataclass(frozen=True, slots=True)
class Followers:
    """The audience of those who follow the letter's channel. Those in `standing` do so until they unfollow it."""

    standing: Sequence[AgentAddress] = ()


Audience = AgentAddress | Broadcast | Followers


@dataclass(frozen=True, slots=True)
class Delivery:
    """A letter in one inbox, with how often that agent has nacked it."""

    letter: Letter
    sent_ms: int
    failures: int


@dataclass(frozen=True, slots=True)
class Page:
    """As many of an agent's messages as were asked for and fit, and whether there are `more`."""

    deliveries: list[Delivery]
    more: bool = False
    # Set if there is nothing yet: sleep on the wakeup until then, and look again.
    until_ms: int | None = None


class Whereabouts(NamedTuple):
    """Whether a message has ever been addressed to an agent, and the parent of the agent's run."""

    has_mail: bool
    parent: str | None


# Stops a step's clock for as long as it is entered.
Pause = Callable[[], AbstractContextManager[None]]


class Inboxes:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def of(self, lease: Lease, agent: str, page_bytes: int, pause: Pause = nullcontext) -> "Mailbox":
        return Mailbox(self._connection, lease, AgentAddress(lease.run, agent), page_bytes, pause)

    def locate(self, run_id: str, address: AgentAddress) -> Whereabouts | None:
        """Look up an agent in the run's tree. Gives None if the address is outside that tree."""
        args = {"run": run_id, "other": address.run, "box": address.box}
        found = self._connection.script("find_inbox", args).value
        if found == "outside":
            return None
        return Whereabouts(has_mail=found["known"], parent=found["parent"] or None)

    def dead_letters(self, run_id: str) -> Iterator[tuple[Delivery, AgentAddress, str]]:
        """The dead letters of the run's whole tree, each with the agent that gave it up and its last reason."""
        stored = list(self._dead_letters_in_redis(run_id))
        if archived := self._connection.archive.find(run_id):
            stored = list(_dead_letters_in(archived.hash("messages")))
        for entry, failure in stored:
            run, agent, reason = json.loads(failure)
            yield _delivery(entry), AgentAddress(run, agent), reason

    def _dead_letters_in_redis(self, run_id: str) -> Iterator[tuple[bytes, ...]]:
        args = {"run": run_id, "count": _DEAD_PAGE, "overhead": 0}
        while True:
            reply = self._connection.script("read_dead_letters", args)
            if not reply.value:
                return
            yield from reply.rows(2)
            args["after"] = reply.value


class Mailbox:
    """What one agent does under its step's lease. Every call is safe to repeat."""

    def __init__(
        self, connection: Connection, lease: Lease, address: AgentAddress, page_bytes: int, pause: Pause
    ) -> None:
        self._pause = pause
        self._connection = connection
        self._lease = lease
        self._page_bytes = page_bytes
        self.address = address

    def send(self, letter: Letter, audience: Audience, most_bytes: int) -> int | None:
        """Send a letter, and give how many inboxes it was put in.

        Gives None, and sends nothing, if the tree's messages would then exceed `most_bytes`.
        """
        tags = [_tag("channel", letter.channel), _tag("agent", letter.sender.agent), letter.sender.box]
        args = {
            "id": letter.id,
            "text": letter.encoded().decode(),
            "tags": " ".join(tags),
            **_route(letter, audience),
            "most_bytes": most_bytes,
        }
        reached = self._do("send_message", args)
        return None if reached == "full" else int(reached)

    def receive(self, count: int, wakeup: str, timeout_ms: int) -> Page:
        """The oldest messages that are not acked. With none, the next one within the timeout delivers `wakeup`."""
        return self._page("receive_messages", {"count": count, "wakeup": wakeup, "timeout_ms": timeout_ms})

    def history(
        self, count: int, channel: str | None = None, sender: AgentAddress | str | None = None
    ) -> Page:
        """The messages that this agent was sent, newest first. A `sender` that is only a name may be of any run."""
        tags = []
        if channel:
            tags.append(_tag("channel", channel))
        if isinstance(sender, AgentAddress):
            tags.append(sender.box)
        elif sender:
            tags.append(_tag("agent", sender))
        return self._page("list_messages", {"count": count, "tags": tags})

    def find(self, message_id: str) -> Letter | None:
        """The message with this id, if this agent was sent it."""
        found = self._page("list_messages", {"id": message_id}).deliveries
        return found[0].letter if found else None

    def ack(self, call_id: str, ids: Iterable[str]) -> dict[str, Fate]:
        """Take messages out of the inbox, and give the fate of each by id."""
        return self._settle(call_id, ids, None)

    def nack(self, call_id: str, ids: Iterable[str], reason: str) -> dict[str, Fate]:
        """Count a failure against each message, and give the fate of each by id."""
        return self._settle(call_id, ids, encode([*self.address, reason]))

    def follow(self, topic: str, *, follows: bool) -> None:
        self._do("follow_topic", {"topic": _tag("topic", topic), "follows": follows})

    def _settle(self, call_id: str, ids: Iterable[str], failure: str | None) -> dict[str, Fate]:
        distinct = list(dict.fromkeys(ids))
        args = {"call": call_id, "ids": distinct, "failure": failure, "most_failures": MOST_FAILURES}
        fates = self._do("settle_messages", args)
        return {each: fates[each] for each in distinct}

    def _page(self, script: str, args: Arguments) -> Page:
        sizes = {"box": self.address.box, "room": self._page_bytes, "overhead": OVERHEAD_BYTES}
        reply = self._script(script, {**args, **sizes})
        return Page([_delivery(entry) for entry in reply.entries], **reply.value)

    def _do(self, script: str, args: Arguments) -> Any:
        return self._script(script, {"box": self.address.box, **args}).value

    def _script(self, script: str, args: Mapping[str, object]) -> ScriptReply:
        with self._pause():
            return under_lease(self._connection, self._lease, script, args)


def _route(letter: Letter, audience: Audience) -> Arguments:
    """The arguments that tell the script `send_message` whom a letter is for."""
    match audience:
        case AgentAddress():
            return {"box": audience.box}
        case Broadcast(only):
            boxes = None if only is None else [each.box for each in only]
            return {"broadcast": True, "boxes": boxes}
        case Followers(standing):
            return {"topic": _tag("topic", letter.channel), "boxes": [each.box for each in standing]}


def _tag(*parts: str) -> str:
    """A digest that stands for a name in Redis. Models choose these names, so they may hold any character."""
    return hashlib.sha256(encode(parts).encode()).hexdigest()[:_TAG_CHARS]


def _dead_letters_in(messages: Mapping[str, str]) -> Iterator[tuple[bytes, ...]]:
    """What read_dead_letters.lua gives, from an archived tree's hash of messages: see lua/lib/inbox.lua."""
    for item in sorted(field.removeprefix("dead|") for field in messages if field.startswith("dead|")):
        number, box = item[:_NUMBER_DIGITS], item[_NUMBER_DIGITS:]
        entry = {
            "message": json.loads(messages[f"text|{number}"]),
            "at": int(messages[f"at|{number}"]),
            "failures": int(messages.get(f"failures|{box}{number}", 0)),
        }
        yield json.dumps(entry).encode(), messages[f"dead|{item}"].encode()


def _delivery(entry: bytes) -> Delivery:
    stored = json.loads(entry)
    message = stored["message"]
    message["sender"] = AgentAddress(*message["sender"])
    return Delivery(Letter(**message), sent_ms=stored["at"] // 1000, failures=stored["failures"])
