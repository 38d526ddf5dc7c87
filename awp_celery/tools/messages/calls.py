"""AWP's `agent.send_message` and `agent.list_messages`, and the `inbox` and `topic` tools on the same inbox."""

import hashlib
import json
from functools import partial
from itertools import count
from typing import Any
from uuid import UUID

from awp_celery.errors import LimitExceeded
from awp_celery.json_object import Json
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import as_text, encodable
from awp_celery.store.inboxes import MOST_FAILURES, AgentAddress, Audience, Fate, Letter, Mailbox
from awp_celery.store.wakeups import Wait
from awp_celery.tools.content import as_utf8
from awp_celery.tools.errors import ToolError
from awp_celery.tools.messages.channels import EVERYONE, ChannelRules, most_content_bytes
from awp_celery.tools.messages.directory import find_agent, full_address
from awp_celery.tools.messages.pages import MessagePage, shown_page
from awp_celery.tools.types import Call, Scope, Tool, parameters

_PAGE = 100
_LONGEST_WAIT_SECONDS = 365 * 86400
# This much of a result is kept free for its other fields. A result that is cut would lose its messages' ids.
_SPARE_BYTES = 512
_REASON_CHARS = 1000
_UUID_BYTES = 16
_NAME = {"type": "string", "minLength": 1, "maxLength": 300}
_IDS = {"type": "array", "items": _NAME, "maxItems": 1000}
# The parameters of both tools that send.
_MESSAGE: dict[str, Json] = {
    "content": {"description": "Text, or any JSON value."},
    "type": _NAME | {"default": "event"},
    "idempotency_key": _NAME,
}


def _mailbox(scope: Scope) -> Mailbox:
    """The caller's mailbox. The steps of one node, such as the items of a fan-out, share that node's."""
    page_bytes = scope.settings.limits.tool_result_bytes - _SPARE_BYTES
    return scope.store.mailbox(scope.node or scope.caller, page_bytes)


def _send(call: Call, args: Json) -> Json:
    scope = call.scope
    to = encodable(args["to"])
    mailbox = _mailbox(scope)
    answered = _answered(mailbox, args)
    usual_channel = answered.channel if answered else scope.workflow.manifest.communication.default_channel
    rules = ChannelRules(scope.workflow, mailbox.address, args.get("channel") or usual_channel)
    recipient = None if to == EVERYONE else find_agent(scope, to)
    audience: Audience
    if answered and recipient and _is_response(answered, rules, recipient):
        # The channel's access lists and its schema describe requests only.
        audience = recipient
        content = args["content"]
    else:
        audience = rules.audience(recipient)
        content = rules.fitted(args["content"])
    letter = _letter(call, args, content, to, rules.name)
    _deliver(scope, letter, audience)
    return {"message_id": letter.id, "from": letter.sender.agent, "to": to, "channel": rules.name}


def _answered(mailbox: Mailbox, args: Json) -> Letter | None:
    """The message that `reply_to` names, or None without that argument."""
    if "reply_to" not in args:
        return None
    answered = mailbox.find(encodable(args["reply_to"]))
    if answered is None:
        raise ToolError(404, "`reply_to` must be the id of a message that you were sent.")
    return answered


def _is_response(answered: Letter, rules: ChannelRules, recipient: AgentAddress) -> bool:
    """Whether a reply goes back to the sender of a request, on that request's `request_response` channel."""
    if rules.kind != "request_response" or answered.channel != rules.name:
        return False
    is_request = answered.reply_to is None
    return is_request and answered.sender == recipient


def _emit(call: Call, args: Json) -> Json:
    rules = _topic(call.scope, args)
    audience = rules.audience(None)
    letter = _letter(call, args, rules.fitted(args["content"]), EVERYONE, rules.name)
    delivered = _deliver(call.scope, letter, audience)
    return {"message_id": letter.id, "topic": rules.name, "delivered": delivered}


def _letter(call: Call, args: Json, content: Any, to: str, channel: str) -> Letter:
    """The message as it is stored, without secrets. The same call, or idempotency key, gives it the same id."""
    sender = _mailbox(call.scope).address
    # The call's id is put in a list, so that no idempotency key can equal it.
    key = args.get("idempotency_key") or [call.id]
    digest = hashlib.sha256(json.dumps([sender, to, channel, key]).encode()).digest()
    message_id = str(UUID(bytes=digest[:_UUID_BYTES], version=4))
    redact = call.scope.secrets.redact
    reply_to = args.get("reply_to")
    content = call.scope.masked(content, "a message")
    return Letter(message_id, sender, to, redact(channel), redact(args["type"]), content, reply_to)


def _deliver(scope: Scope, letter: Letter, audience: Audience) -> int:
    """Put a message in its audience's inboxes, and give their number. Raises ToolError if it passes a size limit."""
    size = len(as_utf8(as_text(letter.content)))
    most = most_content_bytes(scope.workflow)
    if size > most:
        raise ToolError(
            413,
            f"The content has {size:,} bytes, and communication.bus.max_message_size is {most:,}. "
            "Send less, or send it in parts.",
        )
    limits = scope.settings.limits
    try:
        # Its reader must be able to get it whole, in one result.
        limits.check("tool_result_bytes", len(letter.encoded()) + 2 * _SPARE_BYTES, "The message")
        reached = _mailbox(scope).send(letter, audience, limits.run_message_bytes)
        if reached is None:
            # The store found the run's messages full. This check fails, and so words the error like any other.
            limits.check("run_message_bytes", limits.run_message_bytes + 1, "The size of this run's messages")
    except LimitExceeded as error:
        raise ToolError(413, str(error)) from None
    return reached or 0


def _list(call: Call, args: Json) -> MessagePage:
    name = args.get("from_agent", "")
    sender = full_address(name) or name
    page = _mailbox(call.scope).history(args["limit"], args.get("channel"), sender)
    return shown_page(page, call.scope.lease.run)


def _receive(call: Call, args: Json) -> MessagePage:
    scope = call.scope
    seconds = args["timeout"]
    mailbox = _mailbox(scope)
    wakeup = f"inbox|{scope.lease.run}|{call.id}"
    wait_numbers = count()
    # Being woken is no promise: a broadcast may be for others, and a sibling item may have acked first.
    while True:
        page = mailbox.receive(args["limit"], wakeup, round(seconds * 1000))
        if not page.until_ms:
            return shown_page(page, scope.lease.run)
        why = f"It waits up to {seconds:g} s for a message."
        wait = Wait(Reason.MESSAGE, why, wakeup, until_ms=page.until_ms)
        scope.wait(f"{call.id}|{next(wait_numbers)}", wait)


def _ack(call: Call, args: Json) -> dict[Fate, list[str]]:
    fates = _mailbox(call.scope).ack(call.id, map(encodable, args["ids"]))
    return _grouped(fates, "acked", "absent")


def _nack(call: Call, args: Json) -> dict[Fate, list[str]]:
    reason = call.scope.secrets.redact(args["reason"])[:_REASON_CHARS]
    fates = _mailbox(call.scope).nack(call.id, map(encodable, args["ids"]), encodable(reason))
    return _grouped(fates, "returned", "dead", "absent")


def _follow(call: Call, args: Json, *, follows: bool) -> Json:
    mailbox = _mailbox(call.scope)
    rules = _topic(call.scope, args)
    if follows:
        rules.check_subscriber(mailbox.address.agent)
    mailbox.follow(rules.name, follows=follows)
    return {"topic": rules.name, "following": follows}


def _topic(scope: Scope, args: Json) -> ChannelRules:
    """The rules of the channel that `topic` names. Raises ToolError if it is declared as another kind."""
    rules = ChannelRules(scope.workflow, _mailbox(scope).address, args["topic"], kind_if_undeclared="topic")
    rules.check_topic()
    return rules


def _grouped(fates: dict[str, Fate], *names: Fate) -> dict[Fate, list[str]]:
    """Turn each message's fate, by its id, into a list of ids for each of the named fates."""
    grouped = {}
    for name in names:
        grouped[name] = [message_id for message_id, fate in fates.items() if fate == name]
    return grouped


_tool = partial(Tool, repeatable=True)
_TEXT = {"type": "string", "maxLength": 300}

TOOLS: tuple[Tool, ...] = (
    _tool(
        "agent.send_message",
        'Send a message to another agent by its id, or to all with "*". reply_to: the id of one you answer.',
        parameters(["to", "content"], to=_NAME, **_MESSAGE, channel=_TEXT, reply_to=_NAME),
        _send,
        cumulative="until_retry",
    ),
    _tool(
        "agent.list_messages",
        "List the messages you have been sent, newest first.",
        parameters(channel=_TEXT, from_agent=_TEXT, limit={"type": "integer", "minimum": 1, "default": 50}),
        _list,
        read_only=True,
    ),
    _tool(
        "inbox.receive",
        "Get your oldest messages, waiting up to `timeout` seconds for one. They come again until you ack them.",
        parameters(
            timeout={"type": "number", "minimum": 0, "maximum": _LONGEST_WAIT_SECONDS, "default": 0},
            limit={"type": "integer", "minimum": 1, "maximum": _PAGE, "default": _PAGE},
        ),
        _receive,
        read_only=True,
    ),
    _tool("inbox.ack", "Remove messages that you have dealt with.", parameters(["ids"], ids=_IDS), _ack),
    _tool(
        "inbox.nack",
        f"Say that you could not deal with messages. After {MOST_FAILURES} times, one no longer comes back.",
        parameters(["ids"], ids=_IDS, reason={"type": "string", "default": ""}),
        _nack,
    ),
    _tool(
        "topic.follow",
        "Get a topic's messages in your inbox from now on.",
        parameters(["topic"], topic=_NAME),
        partial(_follow, follows=True),
    ),
    _tool(
        "topic.unfollow",
        "Stop following a topic.",
        parameters(["topic"], topic=_NAME),
        partial(_follow, follows=False),
    ),
    _tool(
        "topic.emit",
        "Send a message to each follower of a topic.",
        parameters(["topic", "content"], topic=_NAME, **_MESSAGE),
        _emit,
        cumulative="until_retry",
    ),
)
