"""Lets a task hand its slot on to a step that it has scheduled, which spares that step the trip through the broker.

The step's task message is given straight to this worker's consumer. From there it is a task like any other: monitors
get its events, and it claims its lease, so a tenant's limit holds. It is in the due index too, in case we die first.

The task that hands on does not acknowledge its own task message, and leaves that to the last step in the line. So
the slot stays counted, and the worker takes no more from the broker than it can run.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from celery.concurrency.thread import TaskPool as ThreadPool
from celery.worker import state
from celery.worker.consumer import Consumer
from kombu import Message

from awp_celery.fleet.celery_app.dispatch import Dispatcher, task_name_of
from awp_celery.fleet.celery_app.task_events import Reported
from awp_celery.fleet.duties.draining import Draining
from awp_celery.store.connection import TaskMessage

# Celery's callbacks that acknowledge and reject a task message.
_Answer = Callable[..., None]


class HandOn:
    """Decides which step takes over a task's slot, and starts it when that task ends. A worker has one."""

    def __init__(self, dispatcher: Dispatcher, draining: Draining) -> None:
        self._dispatcher = dispatcher
        self._draining = draining
        self._consumer: Consumer | None = None
        # Its `message` is that of the step which follows the task of this thread.
        self._kept = threading.local()

    def attach(self, consumer: Consumer) -> None:
        """Begin to hand on, if the consumer's tasks run in its own process."""
        if isinstance(consumer.pool, ThreadPool):
            self._consumer = consumer

    def publish(self, messages: Sequence[TaskMessage]) -> None:
        """Publish the last task messages of the current task, less one that is kept to follow it here."""
        kept = next((message for message in messages if self._may_follow(message)), None)
        self._dispatcher.publish([message for message in messages if message != kept])
        if kept:
            self._kept.message = self._dispatcher.handed_on(kept)

    def start_kept(self, acknowledge: _Answer, reject: _Answer) -> bool:
        """Start the step that this thread's task has kept, which takes its callbacks. Gives False if there is none."""
        message: Message | None = vars(self._kept).pop("message", None)
        if message is None or self._consumer is None:
            return False
        receive = self._consumer.strategies[message.headers["task"]]
        try:
            receive(message, None, acknowledge, reject, self._consumer.on_task_message)
        except RuntimeError:  # The pool has begun to shut down since. The reaper sends the step again.
            return False
        return True

    def drop_kept(self) -> None:
        """Forget the step that this thread's task has kept. The reaper sends it again."""
        vars(self._kept).pop("message", None)

    def _may_follow(self, message: TaskMessage) -> bool:
        consumer = self._consumer
        if consumer is None or consumer.task_consumer is None or self._draining.is_set():
            return False
        # While another slot is free, the consumer takes whatever is queued at once. So no task message is passed
        # over, whatever its priority, and a long chain starves nothing.
        has_free_slot = len(state.reserved_requests) < consumer.pool.limit
        is_rate_limited = consumer.task_buckets.get(task_name_of(message)) is not None
        return has_free_slot and not is_rate_limited and consumer.task_consumer.consuming_from(message.queue)


class HandingOn(Reported):
    """The request of a task that may hand its slot on. Its task has the worker's `HandOn`."""

    task: Any

    def acknowledge(self) -> None:
        if self.task.hand_on.start_kept(self.on_ack, self.on_reject):
            self.acknowledged = True
        else:
            super().acknowledge()

    def reject(self, requeue: bool = False) -> None:
        self.task.hand_on.drop_kept()
        super().reject(requeue)
