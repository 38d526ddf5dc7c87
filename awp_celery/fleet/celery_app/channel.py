"""The channel of our remote control, which no other Celery app on the same Redis shares.

Some of our workers listen elsewhere: a mounted one on its host app's channel, and one of an earlier release on
Celery's default. Other apps' workers listen there too, so the copy of a command that goes there names ours.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from celery.app.control import Control
from kombu import Exchange
from kombu.matcher import match
from kombu.pidbox import Mailbox

from awp_celery.errors import StoreUnavailable
from awp_celery.settings import Settings
from awp_celery.store.broker_keys import CONTROL_CHANNEL, DEFAULT_CONTROL_CHANNEL
from awp_celery.store.connection import Connection
from awp_celery.store.presence import Presence, Worker

log = logging.getLogger(__name__)

REVOKING_COMMANDS = ("revoke", "terminate")


@dataclass(frozen=True, slots=True)
class Command:
    """A remote control command, and whom it is for. With neither names nor a pattern, it is for every worker."""

    name: str
    destination: Sequence[str] = ()
    pattern: str | None = None
    matcher: str | None = None

    def is_for(self, node_name: str) -> bool:
        if self.destination:
            return node_name in self.destination
        if self.pattern and self.matcher:
            return bool(match(node_name, self.pattern, self.matcher))
        return True


def copies_of(
    command: Command, workers: Sequence[Worker], listeners: Collection[str]
) -> dict[str, list[str]]:
    """By channel, the node names to which a copy of the command must go. `listeners` are those on our own channel."""
    addressees = {(worker.channel, worker.name) for worker in workers if command.is_for(worker.name)}
    # A worker with no queue left has no presence record. It is still reached by its name.
    known = {*listeners, *(worker.name for worker in workers)}
    addressees |= {(None, name) for name in command.destination if name not in known}

    copies: dict[str, list[str]] = {}
    for channel, name in addressees:
        # An earlier release would discard the step's task messages for hours. Any worker of ours stops it instead.
        would_strand = channel is None and command.name in REVOKING_COMMANDS
        if channel != CONTROL_CHANNEL and not would_strand:
            copies.setdefault(channel or DEFAULT_CONTROL_CHANNEL, []).append(name)
    return copies


def _look_at_fleet(settings: Settings) -> tuple[list[Worker], int | None]:
    """The workers that are consuming, and the time by Redis's clock."""
    connection = Connection(settings, lambda _: None, patient=False)
    try:
        return Presence(connection).workers(), Presence(connection).now_ms()
    except StoreUnavailable as error:
        log.warning("The command may miss mounted and older workers. %s", error)
        return [], None
    finally:
        connection.redis.close()


class _FleetMailbox(Mailbox):  # type: ignore[misc]
    """Publishes a command on our channel, and its copies on others. All replies come back under one ticket."""

    settings: Settings
    exchange: Exchange

    def _publish(self, type: str, arguments: Mapping[str, object], **options: Any) -> None:
        workers, now_ms = _look_at_fleet(self.settings)
        if type in REVOKING_COMMANDS:
            arguments = {**arguments, "sent_ms": now_ms}
        super()._publish(type, arguments, **options)

        command = Command(type, options["destination"] or (), options["pattern"], options["matcher"])
        listeners = self._listeners(options["channel"]) if command.destination else set()
        for channel, names in copies_of(command, workers, listeners).items():
            # Replies are addressed to this very object, which kombu has made for this one command.
            self.exchange = Exchange(self.exchange_fmt % channel, "fanout", durable=False)
            super()._publish(type, arguments, **{**options, "destination": names})

    def _listeners(self, broker: Any) -> set[str]:
        bindings = broker.get_table(self.exchange.name)
        return {queue.removesuffix(f".{self.exchange.name}") for *_, queue in bindings}


def control_class(settings: Settings) -> type[Control]:
    """The class of `app.control`, through which Celery's command line and Flower send their commands."""

    class FleetControl(Control):  # type: ignore[misc]
        Mailbox = _FleetMailbox

        def __init__(self, app: Any = None) -> None:
            super().__init__(app)
            self.mailbox.settings = settings

    return FleetControl
