"""An agent's inbox, for agent.py."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from awp_celery.usercode.parent import use_tool


@dataclass(frozen=True, slots=True, kw_only=True)
class Message:
    id: str
    sent: datetime
    sender: str  # as `Inbox.send` takes it
    to: str
    channel: str  # or topic
    type: str
    content: Any
    reply_to: str | None
    failures: int  # how often this inbox has nacked it


class Inbox:
    """Each method calls one tool, which the agent's file must grant. A refusal raises ToolRefused."""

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
        """Gives the message's id. `to="*"` broadcasts. The same key, recipient and channel send nothing new."""
        options = {"channel": channel, "type": type, "reply_to": reply_to, "idempotency_key": idempotency_key}
        return str(use_tool("agent.send_message", to=to, content=content, **options)["message_id"])

    def history(
        self, *, channel: str | None = None, sender: str | None = None, limit: int = 50
    ) -> list[Message]:
        """What this agent has been sent, acked or not, newest first."""
        return _messages(use_tool("agent.list_messages", channel=channel, from_agent=sender, limit=limit))

    def receive(self, *, timeout: float = 0, limit: int = 100) -> list[Message]:
        """The oldest messages that are not acked. With none, it waits `timeout` seconds, holding no slot."""
        return _messages(use_tool("inbox.receive", timeout=timeout, limit=limit))

    def ack(self, *messages: Message | str) -> list[str]:
        """Remove messages. Gives the ids of those that were still there."""
        return list(use_tool("inbox.ack", ids=_ids(messages))["acked"])

    def nack(self, *messages: Message | str, reason: str = "") -> list[str]:
        """Count a failure against messages. Gives the ids of those that became dead letters."""
        return list(use_tool("inbox.nack", ids=_ids(messages), reason=reason)["dead"])

    def follow(self, topic: str) -> None:
        use_tool("topic.follow", topic=topic)

    def unfollow(self, topic: str) -> None:
        use_tool("topic.unfollow", topic=topic)

    def emit(
        self, topic: str, content: Any, *, type: str = "event", idempotency_key: str | None = None
    ) -> int:
        """Gives the number of followers that it reached."""
        sent = use_tool(
            "topic.emit", topic=topic, content=content, type=type, idempotency_key=idempotency_key
        )
        return int(sent["delivered"])


def _ids(messages: tuple[Message | str, ...]) -> list[str]:
    return [each.id if isinstance(each, Message) else each for each in messages]


def _messages(page: dict[str, Any]) -> list[Message]:
    return [
        Message(
            **{name: each[name] for name in ("id", "to", "channel", "type", "content")},
            sent=datetime.fromisoformat(each["timestamp"]),
            sender=each["from"],
            reply_to=each.get("reply_to"),
            failures=each.get("failures", 0),
        )
        for each in page["messages"]
    ]
