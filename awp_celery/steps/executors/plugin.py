"""An executor that is installed on the worker. It runs in the trusted child, where it can be killed."""

from dataclasses import asdict

from awp_celery.execution import Execution
from awp_celery.spec.executor import Executor
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child import run_plain_job
from awp_celery.steps.context import StepFailure
from awp_celery.steps.executors.port import NOTHING, Report, declared_secrets


class Plugin:
    def __init__(self, attempt: Attempt, executor: Executor) -> None:
        self._attempt = attempt
        self._name = executor.type
        self._secrets = declared_secrets(attempt, executor)

    def run(self, execution: Execution) -> Report:
        given = {**asdict(execution), "secrets": self._secrets}
        request = {"job": "executor", "name": self._name, "execution": given}
        try:
            return Report(**run_plain_job(self._attempt, request, {}))
        except StepFailure as error:
            return Report(usage=NOTHING if error.outcome.reason == "load_error" else None, error=error)
