"""A server, a scripted model, a client, and any number of workers."""

import os
from itertools import count

from awp_celery import Client
from awp_celery.testing import ScriptedModel
from tests.support.folders import OK, write
from tests.support.processes import Server, Worker, command


class Fleet:
    def __init__(self, folder, **settings):
        """`settings` are environment variables for the workers."""
        self.folder = folder
        self.server = Server(folder / "redis")
        self.model = ScriptedModel(OK).__enter__()
        self.env = {**os.environ, **self.model.env, "AWP_REDIS_URL": self.server.url, **settings}
        self.client = Client(self.server.url)
        self.workers = []
        self._numbers = count(1)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for worker in self.workers:
            worker.kill()
        self.client.close()
        self.server.kill()
        self.model.__exit__(*error)

    def add_worker(self, *flags, env=None, **options):
        folder = self.folder / f"worker{next(self._numbers)}"
        self.workers.append(Worker(folder, {**self.env, **(env or {})}, *flags, **options))
        return self.workers[-1]

    def add_workers(self, number, *flags, **options):
        started = [self.add_worker(*flags, **options) for _ in range(number)]
        return [worker.ready() for worker in started]

    def write(self, files):
        return write(self.folder / f"workflow{next(self._numbers)}", files)

    def submit(self, files, task="Do the test task", **options):
        return self.client.submit(self.write(files), task, **options)

    def run(self, files, task="Do the test task", **options):
        return self.submit(files, task, **options).result(timeout=120)

    def command(self, *args, **options):
        return command(*args, env={"AWP_REDIS_URL": self.server.url}, **options)

    def balances(self, run_id):
        return self.client._link.store.ledger.balances(run_id)


def wait_for_event(handle, kind, times=1, **data):
    """Follows the log until it has held `times` such events, and gives the last."""
    for event in handle.events(follow=True):
        if event.kind == kind and data.items() <= event.data.items():
            times -= 1
            if not times:
                return event
    raise AssertionError(f"the run ended with no {kind} {data}: {handle.status()}")


def statuses(result):
    return {step.name: step.reason or step.status for step in result.steps}
