"""Runs a workflow's own code in a child process, and answers the calls it makes back to us."""

import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import IO, Any

from awp_celery.errors import LimitExceeded
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.sandbox.channel import Channel, ChannelClosed
from awp_celery.sandbox.process import ProcessGroup, describe_exit
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.environment import agent_environment, plain_environment
from awp_celery.steps.failures import StepFailure, failure
from awp_celery.store.leases import LeaseGone
from awp_celery.tools.errors import ToolError

Services = Mapping[str, Callable[..., Any]]

_OUTPUT_SHOWN_BYTES = 2000


class Crashed(StepFailure):
    def __init__(self, message: str, exit_code: int | None) -> None:
        super().__init__(Outcome("failed", Reason.CRASHED, message), "crash")
        self.exit_code = exit_code


class Raised(StepFailure):
    """The workflow's own code ended with an exception."""

    def __init__(self, message: str) -> None:
        super().__init__(Outcome("failed", Reason.CRASHED, message), "crash")


@dataclass(frozen=True, slots=True)
class Job:
    """`request` is for `compat.host`. The child may call `services` by name."""

    request: Json
    services: Services
    env: Mapping[str, str]
    seconds_left: Callable[[], float]
    # Told, before each call, how many threads the child has.
    note_threads: Callable[[int], None] = lambda count: None


def run_agent_job(
    attempt: Attempt,
    request: Json,
    services: Services,
    note_threads: Callable[[int], None] = lambda count: None,
) -> Any:
    job = Job(request, services, agent_environment(attempt), _seconds_left(attempt), note_threads)
    return _run_until_timeout(attempt, job)


def run_plain_job(attempt: Attempt, request: Json, services: Services) -> Any:
    return _run_until_timeout(
        attempt, Job(request, services, plain_environment(attempt), _seconds_left(attempt))
    )


def run_tool_job(attempt: Attempt, request: Json, seconds: float) -> Any:
    env = plain_environment(attempt)
    clock = attempt.clock
    spare = clock.seconds_left - seconds
    try:
        return run_in_child(attempt, Job(request, {}, env, lambda: clock.seconds_left - spare))
    except TimeoutError:
        raise ToolError(408, f"The tool did not finish within {seconds:.3g} s, and was stopped.") from None
    except StepFailure as error:
        was_never_called = error.outcome.reason == Reason.LOAD_ERROR
        raise ToolError(503 if was_never_called else 500, error.outcome.message or "") from None


def run_in_child(attempt: Attempt, job: Job) -> Any:
    """Its working directory holds the run's files. Raises TimeoutError if it is late."""
    with (
        attempt.files.on_disk() as folder,
        closing(Channel(attempt.settings.limits)) as channel,
        tempfile.TemporaryFile(dir=attempt.scratch) as output,
    ):
        descriptor = channel.theirs.fileno()
        argv = [sys.executable, "-P", "-B", "-u", "-m", "awp_celery.usercode.host", str(descriptor)]
        request = {**job.request, "code": str(attempt.code_folder)}
        env = {**job.env, "PYTHONHASHSEED": "0"}  # or a set would reach a replay's prompt in another order
        group = ProcessGroup(argv, env=env, cwd=folder, output=output, pass_fds=[descriptor])
        channel.theirs.close()
        with group, attempt.interrupt.calling(channel.unblock):
            try:
                return _serve(channel, group, request, job)
            except LimitExceeded as error:
                raise failure(Reason.INVALID_OUTPUT, str(error)) from None
            except (TimeoutError, ChannelClosed):
                late = job.seconds_left() <= 0
                code = None if attempt.interrupt.fired or late else group.wait(1)
                group.stop(attempt.settings.kill_grace_seconds)
                if attempt.interrupt.fired:
                    raise LeaseGone from None
                if late:
                    raise TimeoutError from None
                ending = "closed its channel to the worker" if code is None else describe_exit(code)
                raise Crashed(f"Its process {ending}.{_last_output(output)}", code) from None


def _seconds_left(attempt: Attempt) -> Callable[[], float]:
    return lambda: attempt.clock.seconds_left


def _run_until_timeout(attempt: Attempt, job: Job) -> Any:
    try:
        return run_in_child(attempt, job)
    except TimeoutError:
        raise attempt.clock.timed_out() from None


def _serve(channel: Channel, group: ProcessGroup, answer: Json, job: Job) -> Any:
    # Failures handed to the child. One that comes back uncaught is the step's own reason.
    failures: list[StepFailure] = []
    while True:
        channel.send(answer, job.seconds_left() + 0.001)
        message = channel.receive(job.seconds_left() + 0.001, lambda: group.exit_code() is None)
        if "done" in message:
            return message["done"]
        if "uncaught" in message:
            raise failures[message["uncaught"]]
        if message.get("failed") == Reason.CRASHED:
            raise Raised(message["message"])
        if "failed" in message:
            error_class = "validation_error" if message["failed"] == Reason.INVALID_OUTPUT else None
            raise failure(message["failed"], message["message"], error_class)
        try:
            if message["call"] not in job.services:
                raise failure(Reason.CRASHED, "Only an agent can call models and tools.")
            job.note_threads(message.get("threads", 1))
            answer = {"value": job.services[message["call"]](**message["args"])}
        except StepFailure as error:
            if job.seconds_left() <= 0:
                raise TimeoutError from None
            answer = {
                "error": len(failures),
                "reason": error.outcome.reason,
                "message": error.outcome.message,
            }
            failures.append(error)


def _last_output(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _OUTPUT_SHOWN_BYTES))
    text = file.read(_OUTPUT_SHOWN_BYTES).decode(errors="replace").strip()
    return f" Its last output:\n{text}" if text else ""
