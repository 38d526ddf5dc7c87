"""The form in which the tools give an agent its messages."""

from datetime import UTC, datetime
from typing import Any, NotRequired, TypedDict

from awp_celery.store.inboxes import Delivery, Page

# One message, with AWP's fields. It is not written as a class because `from` is a keyword.
AgentMessage = TypedDict(
    "AgentMessage",
    {
        "id": str,
        # When it was sent, in ISO 8601.
        "timestamp": str,
        # The sender's name, which is `agent@run` if the sender is in another run than the reader.
        "from": str,
        # The recipient as the sender wrote it, or "*".
        "to": str,
        "channel": str,
        "type": str,
        # Text, or any JSON value.
        "content": Any,
        # The id of the message that this one answers.
        "reply_to": NotRequired[str],
        # How often the reader has said that it could not deal with the message.
        "failures": NotRequired[int],
    },
)


class MessagePage(TypedDict):
    """The data of `agent.list_messages` and `inbox.receive`."""

    messages: list[AgentMessage]
    count: int
    # This is present if there are further messages that the page does not hold.
    more: NotRequired[bool]


def shown_page(page: Page, reader_run: str) -> MessagePage:
    """A page of an inbox, as an agent in the run `reader_run` is given it."""
    messages = [_as_message(delivery, reader_run) for delivery in page.deliveries]
    shown = MessagePage(messages=messages, count=len(messages))
    if page.more:
        shown["more"] = True
    return shown


def _as_message(delivery: Delivery, reader_run: str) -> AgentMessage:
    letter = delivery.letter
    message: AgentMessage = {
        "id": letter.id,
        "timestamp": datetime.fromtimestamp(delivery.sent_ms / 1000, UTC).isoformat(),
        "from": letter.sender.seen_from(reader_run),
        "to": letter.to,
        "channel": letter.channel,
        "type": letter.type,
        "content": letter.content,
    }
    if letter.reply_to:
        message["reply_to"] = letter.reply_to
    if delivery.failures:
        message["failures"] = delivery.failures
    return message
