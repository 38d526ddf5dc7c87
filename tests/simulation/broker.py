"""A list in place of the broker, and a count in place of Celery's chords."""

from collections import defaultdict
from contextlib import suppress
from types import SimpleNamespace

from awp_celery.errors import UnknownRun
from awp_celery.fleet.celery_app.tasks import _coordinate
from awp_celery.store.connection import TaskMessage


class Broker:
    def __init__(self):
        self.messages = []
        self._returned = defaultdict(set)

    def publish(self, messages):
        self.messages += messages

    def start(self, run_id):
        self.messages.append(TaskMessage(run_id, None, "queue", "workflow", "coordinator"))

    def has_backlog(self, queue):
        return bool(self.messages)

    def deliver(self, message, runner):
        with suppress(UnknownRun):  # a failover took the child run away, and the task ignores that too
            self._deliver(message, runner)

    def _deliver(self, message, runner):
        if message.role in ("coordinator", "manager"):
            hands_nothing_on = SimpleNamespace(publish=runner.store.connection.publish)
            _coordinate(runner, hands_nothing_on, message.run, message.step)
        elif runner.run_step(message.run, message.step) and (seat := message.seat):
            returned = self._returned[message.run, seat["round"]]
            returned.add(seat["index"])
            if len(returned) == seat["size"]:
                self.start(message.run)
