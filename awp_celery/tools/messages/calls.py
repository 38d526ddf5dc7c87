"""AWP's `agent.send_message` and `agent.list_messages`, and the `inbox` and `topic` tools on the same inbox."""

import hashlib
import json
from datetime import UTC, datetime
from functools import partial
from itertools import count
from uuid import UUID

from awp_celery.errors import LimitExceeded
from awp_celery.json_object import Json
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import as_text, encodable
from awp_celery.store.inboxes import MOST_FAILURES, Audience, Delivery, Letter, Mailbox, Page
from awp_celery.store.wakeups import Wait
from awp_celery.tools.content import as_utf8
from awp_celery.tools.errors import ToolError
from awp_celery.tools.messages.channels import EVERYONE, ChannelRules, most_content_bytes
from awp_celery.tools.messages.directory import find_agent, parsed
from awp_celery.tools.types import Call, Scope, Tool, parameters

_PAGE = 100
_LONGEST_WAIT_SECONDS = 365 * 86400
# Kept free in a result for its envelope. A result that is cut would lose its messages' ids.
_SPARE_BYTES = 512
_NAME = {"type": "string", "minLength": 1, "maxLength": 300}
_IDS = {"type": "array", "items": _NAME, "maxItems": 1000}
_MESSAGE: dict[str, Json] = {
    "content": {"description": "Text, or any JSON value."},
    "type": _NAME | {"default": "event"},
    "idempotency_key": _NAME,
}


def _mailbox(scope: Scope) -> Mailbox:
    return scope.store.mailbox(scope.node or scope.caller, _page_bytes(scope))


def _page_bytes(scope: Scope) -> int:
    return scope.settings.limits.tool_result_bytes - _SPARE_BYTES


def _send(call: Call, args: Json) -> Json:
    scope, to = call.scope, encodable(args["to"])
    mailbox, answered = _mailbox(scope), None
    if "reply_to" in args and not (answered := mailbox.find(encodable(args["reply_to"]))):
        raise ToolError(404, "`reply_to` must be the id of a message that you were sent.")
    usual = answered.channel if answered else scope.workflow.manifest.communication.default_channel
    rules = ChannelRules(scope.workflow, mailbox.address, args.get("channel") or usual)
    recipient = None if to == EVERYONE else find_agent(scope, to)
    is_response = (
        answered
        and rules.kind == "request_response"
        and (answered.channel, answered.sender, answered.reply_to) == (rules.name, recipient, None)
    )
    audience: Audience
    if is_response and recipient:  # the access lists and the schema describe requests
        audience, content = recipient, args["content"]
    else:
        audience, content = rules.audience(recipient), rules.fitted(args["content"])
    letter = _letter(call, args | {"content": content}, to, rules.name)
    _post(scope, letter, audience)
    return {"message_id": letter.id, "from": letter.sender.agent, "to": to, "channel": rules.name}


def _emit(call: Call, args: Json) -> Json:
    rules = _topic(call.scope, args)
    audience = rules.audience(None)
    letter = _letter(call, args | {"content": rules.fitted(args["content"])}, EVERYONE, rules.name)
    return {"message_id": letter.id, "topic": rules.name, "delivered": _post(call.scope, letter, audience)}


def _letter(call: Call, args: Json, to: str, channel: str) -> Letter:
    sender, redact = _mailbox(call.scope).address, call.scope.secrets.redact
    identity = json.dumps([sender, to, channel, args.get("idempotency_key") or [call.id]])
    message_id = str(UUID(bytes=hashlib.sha256(identity.encode()).digest()[:16], version=4))
    channel, kind, content = redact([channel, args["type"], args["content"]])
    return Letter(message_id, sender, to, channel, kind, content, args.get("reply_to"))


def _post(scope: Scope, letter: Letter, audience: Audience) -> int:
    limits, most = scope.settings.limits, most_content_bytes(scope.workflow)
    if (size := len(as_utf8(as_text(letter.content)))) > most:
        raise ToolError(
            413,
            f"The content has {size:,} bytes, and communication.bus.max_message_size is {most:,}. "
            "Send less, or send it in parts.",
        )
    try:
        limits.check("tool_result_bytes", len(letter.encoded()) + 2 * _SPARE_BYTES, "The message")
        reached = _mailbox(scope).send(letter, audience, limits.run_message_bytes)
        if reached is None:
            limits.check("run_message_bytes", limits.run_message_bytes + 1, "The size of this run's messages")
    except LimitExceeded as error:
        raise ToolError(413, str(error)) from None
    return reached or 0


def _list(call: Call, args: Json) -> Json:
    name = args.get("from_agent", "")
    page = _mailbox(call.scope).history(args["limit"], args.get("channel"), parsed(name) or name)
    return _shown(page, call.scope)


def _receive(call: Call, args: Json) -> Json:
    scope, seconds = call.scope, args["timeout"]
    mailbox, wakeup = _mailbox(scope), f"inbox|{scope.lease.run}|{call.id}"
    numbers = count()
    # Being woken is no promise: a broadcast may be for others, and a sibling item may have acked first.
    while (page := mailbox.receive(args["limit"], wakeup, round(seconds * 1000))).until_ms:
        wait = Wait(
            Reason.MESSAGE, f"It waits up to {seconds:g} s for a message.", wakeup, until_ms=page.until_ms
        )
        scope.wait(f"{call.id}|{next(numbers)}", wait)
    return _shown(page, scope)


def _ack(call: Call, args: Json) -> Json:
    fates = _mailbox(call.scope).ack(call.id, map(encodable, args["ids"]))
    return _grouped(fates, "acked", "absent")


def _nack(call: Call, args: Json) -> Json:
    reason = call.scope.secrets.redact(args["reason"])[:1000]
    fates = _mailbox(call.scope).nack(call.id, map(encodable, args["ids"]), encodable(reason))
    return _grouped(fates, "returned", "dead", "absent")


def _follow(call: Call, args: Json, *, follows: bool) -> Json:
    mailbox, rules = _mailbox(call.scope), _topic(call.scope, args)
    if follows:
        rules.check_subscriber(mailbox.address.agent)
    mailbox.follow(rules.name, follows=follows)
    return {"topic": rules.name, "following": follows}


def _topic(scope: Scope, args: Json) -> ChannelRules:
    rules = ChannelRules(scope.workflow, _mailbox(scope).address, args["topic"], kind_if_undeclared="topic")
    rules.check_topic()
    return rules


def _grouped(fates: dict[str, str], *names: str) -> Json:
    return {name: [each for each, fate in fates.items() if fate == name] for name in names}


def _shown(page: Page, scope: Scope) -> Json:
    messages = [_as_message(each, scope.lease.run) for each in page.deliveries]
    return {"messages": messages, "count": len(messages), **({"more": True} if page.more else {})}


def _as_message(delivery: Delivery, reader_run: str) -> Json:
    """AWP's envelope of a message."""
    letter = delivery.letter
    optional = {"reply_to": letter.reply_to, "failures": delivery.failures}
    return {
        "id": letter.id,
        "timestamp": datetime.fromtimestamp(delivery.sent_ms / 1000, UTC).isoformat(),
        "from": letter.sender.seen_from(reader_run),
        "to": letter.to,
        "channel": letter.channel,
        "type": letter.type,
        "content": letter.content,
        **{name: value for name, value in optional.items() if value},
    }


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
