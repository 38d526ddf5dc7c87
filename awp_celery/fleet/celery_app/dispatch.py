"""Publishes our task messages through Celery, and holds the settings of the app that does so.

A task message has only the ids of a run and a step. Everything else is in Redis, where the script that made the
work also entered it in the due index. So a task message may be lost, late or repeated, and no harm is done.

The steps of a round are published as the members of a chord, whose callback advances the run once all of them have
settled. `tasks.py` has the tasks that receive these messages.
"""

import logging
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypedDict

import redis
from celery import Celery
from celery.canvas import Signature
from kombu import Message, Producer, serialization
from kombu.exceptions import ChannelError, OperationalError

from awp_celery.fleet.celery_app import patches
from awp_celery.fleet.celery_app.broker_url import broker_at
from awp_celery.fleet.celery_app.channel import control_class
from awp_celery.settings import Settings
from awp_celery.store.address import parse_address
from awp_celery.store.broker_keys import CONTROL_CHANNEL
from awp_celery.store.clients import CONNECT_TIMEOUT_SECONDS, SOCKET_TIMEOUT_SECONDS
from awp_celery.store.connection import TaskMessage

log = logging.getLogger(__name__)

STEP_TASK = "awp.step"
COORDINATOR_TASK = "awp.coordinate"
SUBMIT_TASK = "awp.submit"
# Marks a task message that has not been through the broker.
HANDED_ON_HEADER = "awp_handed_on"

# These are among the broker's default levels, which Flower knows too. Workers take from the lowest number first.
_BROKER_PRIORITIES = {"high": 0, "normal": 3, "low": 6}

# A manager's turn goes to the coordinator's task, since it most often runs inside the advance that scheduled it.
_COORDINATOR_ROLES = ("coordinator", "manager")

_BROKER_ERRORS = (OperationalError, redis.RedisError, OSError)


class _ChordFields(TypedDict, total=False):
    """What makes a task message a member of a chord, under Celery's names. A step outside a round has none."""

    group_id: str
    group_index: int
    # The signature of the callback.
    chord: Signature


def make_app(settings: Settings) -> Celery:
    """A Celery app on our Redis that can publish. It has no tasks until `tasks.install` adds them."""
    assert settings.redis_url is not None
    patches.survive_redis_restart()
    patches.survive_full_redis()
    broker = broker_at(parse_address(settings.redis_url.get_secret_value()))
    url = broker.url
    app = Celery("awp_celery", set_as_current=False, control=control_class(settings))
    # A service with a Celery app of its own sets CELERY_BROKER_URL and CELERY_RESULT_BACKEND.
    # They beat `broker_url` and `result_backend`, but not `backend_cls` or the read and write URLs.
    app.backend_cls = url
    app.conf.update(
        broker_url=url,
        broker_read_url=url,
        broker_write_url=url,
        result_backend=url,  # It counts the members of chords. No result is stored.
        broker_use_ssl=broker.tls,
        redis_backend_use_ssl=broker.tls,
        result_backend_transport_options=broker.transport_options,
        task_default_queue=settings.queue,
        control_exchange=CONTROL_CHANNEL,
        accept_content=["json"],
        task_acks_late=True,
        task_reject_on_worker_lost=True,
        task_ignore_result=True,
        result_backend_thread_safe=True,
        redis_max_connections=None,
        redis_socket_timeout=SOCKET_TIMEOUT_SECONDS,
        redis_socket_connect_timeout=CONNECT_TIMEOUT_SECONDS,
        worker_prefetch_multiplier=1,
        worker_enable_prefetch_count_reduction=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        # A publish gets one try, with a time limit. The due index has the work, so nobody need wait.
        task_publish_retry=False,
        broker_transport_options={
            **broker.transport_options,
            "max_retries": 0,
            "socket_timeout": SOCKET_TIMEOUT_SECONDS,
            "socket_connect_timeout": CONNECT_TIMEOUT_SECONDS,
            # This only clears away a dead worker's task messages. Its steps have moved on by then.
            "visibility_timeout": settings.visibility_timeout_seconds,
            # Under Celery's own keys, that would also clear away another app's long tasks and countdowns.
            "unacked_key": "unacked.awp",
            "unacked_index_key": "unacked_index.awp",
            "unacked_mutex_key": "unacked_mutex.awp",
            "unacked_restore_interval": 2,
            "unacked_restore_throttle": 1,
            "unacked_mutex_expire": 10,
        },
    )
    return app


class Dispatcher:
    """Sends task messages to the broker.

    A publish that fails is logged and no more: the due index has the work, and the reaper sends it again.
    """

    def __init__(self, app: Celery) -> None:
        self._app = app

    def publish(self, messages: Sequence[TaskMessage]) -> None:
        if not messages:
            return
        with _repaired_later(), self._app.producer_pool.acquire(block=True) as producer:
            batch = producer.batch() if len(messages) > 1 else nullcontext()
            with batch:
                for message in messages:
                    self._send(producer, message)

    def start(self, run_id: str, queue: str, workflow: str, priority: str = "normal") -> None:
        """Ask a worker to advance a run that has just been created or reopened."""
        self.publish([TaskMessage(run_id, None, queue, workflow, "coordinator", priority=priority)])

    def handed_on(self, message: TaskMessage) -> Message | None:
        """The task message as a consumer would receive it, for a step that skips the broker."""
        with _repaired_later():  # The first member of a chord tells Redis its size.
            headers, properties, body = self._parts(message)
            content_type, content_encoding, text = serialization.dumps(body, serializer="json")
            return Message(
                text,
                content_type=content_type,
                content_encoding=content_encoding,
                headers={**headers, HANDED_ON_HEADER: True},
                properties=properties,
                delivery_info={"exchange": "", "routing_key": message.queue},
            )
        return None

    def has_backlog(self, queue: str) -> bool:
        """Whether task messages are waiting in the queue. If the broker cannot say, they are taken to be."""
        with _repaired_later(), self._app.pool.acquire(block=True) as connection:
            try:
                return bool(connection.default_channel.queue_declare(queue, passive=True).message_count)
            except ChannelError:  # Redis keeps no key for an empty queue.
                return False
        return True

    def add_queue(self, queue: str, workers: list[str]) -> None:
        """Tell the workers with these node names to take from this queue too."""
        with _repaired_later():
            self._app.control.add_consumer(queue, destination=workers)

    def close(self) -> None:
        self._app.close()

    def _send(self, producer: Producer, message: TaskMessage) -> None:
        """Do what Celery's `send_task` does, less its routing and declaring, which took half of its time."""
        headers, properties, body = self._parts(message)
        producer.publish(body, routing_key=message.queue, serializer="json", headers=headers, **properties)

    def _parts(self, message: TaskMessage) -> tuple[dict[str, Any], dict[str, Any], object]:
        """The headers, the properties and the body of a task message, in Celery's protocol."""
        # A step keeps one task id however often it is sent, so a monitor shows it as one task.
        task_id = step_task_id(message.run, message.step) if message.step else str(uuid.uuid4())
        ids = {"run": message.run, "step": message.step}
        sending_task = self._app.current_worker_task
        headers, properties, body, _ = self._app.amqp.as_task_v2(
            task_id,
            task_name_of(message),
            kwargs=ids,
            argsrepr="()",
            kwargsrepr=repr(ids),
            root_id=sending_task.request.root_id if sending_task else None,
            parent_id=sending_task.request.id if sending_task else None,
            shadow=_shown_name(message.workflow, message.role),
            ignore_result=True,
            **self._chord_fields(message),
        )
        return headers, {**properties, "priority": _BROKER_PRIORITIES[message.priority]}, body

    def _chord_fields(self, message: TaskMessage) -> _ChordFields:
        """The fields that seat a step in its round's chord. The first seat also tells Celery the chord's size.

        Members are published one by one, since each may have to be published again with the same fields.
        """
        seat = message.seat
        if seat is None:
            return {}
        group_id = _stable_id(message.run, f"round {seat['round']}")
        if seat["index"] == 0:
            self._app.backend.set_chord_size(group_id, seat["size"])
        callback = self._app.signature(
            COORDINATOR_TASK,
            kwargs={"run": message.run},
            priority=_BROKER_PRIORITIES[message.priority],
            immutable=True,  # It is given no results, which are in the log.
            task_id=_stable_id(message.run, f"callback {seat['round']}"),
            queue=message.home or message.queue,
            shadow=_shown_name(message.workflow, "coordinator"),
            ignore_result=True,
        )
        return {"group_id": group_id, "group_index": seat["index"], "chord": callback}


def task_name_of(message: TaskMessage) -> str:
    return COORDINATOR_TASK if message.role in _COORDINATOR_ROLES else STEP_TASK


def step_task_id(run_id: str, step_id: str) -> str:
    return _stable_id(run_id, step_id)


def _shown_name(workflow: str, role: str) -> str:
    """The name under which monitors show a task. It holds no id, because Flower makes a Prometheus label of it."""
    return f"awp.{workflow}.{role}"


def _stable_id(run_id: str, name: str) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, f"{run_id}|{name}"))


@contextmanager
def _repaired_later() -> Iterator[None]:
    """Log a failure of the broker and go on, leaving the reaper to send whatever was not sent."""
    try:
        yield
    except _BROKER_ERRORS as error:
        log.warning("The broker is not available (%s). Messages are sent again when it is.", error)
