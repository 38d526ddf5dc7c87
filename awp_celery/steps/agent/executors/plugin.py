"""An executor that is installed on the worker. It runs in a subprocess, where it can be killed."""

from dataclasses import asdict
from typing import cast

from awp_celery.definition.models.executor import Executor
from awp_celery.execution import Execution
from awp_celery.runlog.reasons import Reason
from awp_celery.sandbox.jobs import ExecutionFields, ExecutorJob
from awp_celery.steps.agent.executors.port import NOTHING, Report, Underway, declared_secrets
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.subprocesses import run_plain_job


class Plugin:
    """The backend of any executor type that is not built in. The type is the name of an entry point."""

    def __init__(self, attempt: Attempt, executor: Executor) -> None:
        self._attempt = attempt
        self._name = executor.type
        self._secrets = declared_secrets(attempt, executor)

    def run(self, execution: Execution, underway: Underway) -> Report:
        given = {**asdict(execution), "secrets": self._secrets}
        request = ExecutorJob(job="executor", name=self._name, execution=cast(ExecutionFields, given))
        try:
            return Report(**run_plain_job(self._attempt, request, {}))
        except StepFailure as error:
            if error.outcome.reason == Reason.LOAD_ERROR:
                return Report(usage=NOTHING, error=error)
            return Report(error=error)
