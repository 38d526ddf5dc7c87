"""`Inbox`, with which an agent.py sends messages to other agents and receives theirs."""

from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

from awp_celery.usercode.parent import use_tool

if TYPE_CHECKING:
    from awp_celery.tools.messages.pages import AgentMessage, MessagePage


@dataclass(frozen=True, slots=True, kw_only=True)
class Message:
    """A message from one agent to another, as `Inbox.receive` and `Inbox.history` give it."""

    id: str
    """The message's id, which `ack`, `nack` and a reply take."""
    sent: datetime
    """When it was sent."""
    sender: str
    """Who sent it, in the form that `Inbox.send` takes as `to`."""
    to: str
    """Whom it was addressed to."""
    channel: str
    """Its channel, or its topic if it was emitted."""
    type: str
    """The type that its sender gave it."""
    content: Any
    """What it carries, which is any JSON value."""
    reply_to: str | None
    """The id of the message that it answers, if it answers one."""
    failures: int
    """How often this inbox has nacked it."""


class Inbox:
    """The inbox of the agent whose agent.py is running.

    Messages come in the order they were sent, and each comes again until it is acked. So ack a message once the work
    on it is done:

        inbox = Inbox()
        for message in inbox.receive(timeout=60):
            inbox.send(message.sender, "Done.", reply_to=message.id)
            inbox.ack(message)

    Each method calls one tool, which the agent's file must grant, as in `allowed: [agent.*, inbox.*, topic.*]`.
    A refusal raises `ToolRefused`.
    """

    def send(
        self,
        to: str,
        content: Any,
        *,
        channel: str | None = None,
        type: str = "event",
        reply_to: str | None = None,
        idempotency_key: str | None = None,
    ) -> str:
        """Send a message, and give its id. `content` is any JSON value.

        `to` names a node or another agent of the run's tree, and `"*"` broadcasts to this run. A second message with
        the same `idempotency_key`, recipient and channel is dropped.
        """
        sent = use_tool(
            "agent.send_message",
            to=to,
            content=content,
            channel=channel,
            type=type,
            reply_to=reply_to,
            idempotency_key=idempotency_key,
        )
        return str(sent["message_id"])

    def history(
        self, *, channel: str | None = None, sender: str | None = None, limit: int = 50
    ) -> list[Message]:
        """Give the messages that this agent has been sent, acked or not, newest first."""
        return _messages(use_tool("agent.list_messages", channel=channel, from_agent=sender, limit=limit))

    def receive(self, *, timeout: float = 0, limit: int = 100) -> list[Message]:
        """Give the messages that have not been acked, oldest first.

        If there are none, it waits up to `timeout` seconds for one, and then gives an empty list. The step holds no
        worker's slot while it waits.
        """
        return _messages(use_tool("inbox.receive", timeout=timeout, limit=limit))

    def ack(self, *messages: Message | str) -> list[str]:
        """Take messages out of the inbox, and give the ids of those that were still in it. An id will do for each."""
        return list(use_tool("inbox.ack", ids=_ids(messages))["acked"])

    def nack(self, *messages: Message | str, reason: str = "") -> list[str]:
        """Count a failure against each message, and give the ids of those that have now become dead letters.

        A message stays in its place until its third failure, which takes it out of this inbox for good.
        """
        return list(use_tool("inbox.nack", ids=_ids(messages), reason=reason)["dead"])

    def follow(self, topic: str) -> None:
        """Have whatever is emitted on a topic from now on put in this inbox."""
        use_tool("topic.follow", topic=topic)

    def unfollow(self, topic: str) -> None:
        """Stop following a topic."""
        use_tool("topic.unfollow", topic=topic)

    def emit(
        self, topic: str, content: Any, *, type: str = "event", idempotency_key: str | None = None
    ) -> int:
        """Send a message to each agent that follows the topic at this moment, and give the number that it reached."""
        sent = use_tool(
            "topic.emit", topic=topic, content=content, type=type, idempotency_key=idempotency_key
        )
        return int(sent["delivered"])


def _ids(messages: tuple[Message | str, ...]) -> list[str]:
    return [each.id if isinstance(each, Message) else each for each in messages]


def _messages(data: "MessagePage") -> list[Message]:
    return [_message(listed) for listed in data["messages"]]


def _message(listed: "AgentMessage") -> Message:
    return Message(
        id=listed["id"],
        sent=datetime.fromisoformat(listed["timestamp"]),
        sender=listed["from"],
        to=listed["to"],
        channel=listed["channel"],
        type=listed["type"],
        content=listed["content"],
        reply_to=listed.get("reply_to"),
        failures=listed.get("failures", 0),
    )
