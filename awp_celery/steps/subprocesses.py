"""Runs a workflow's own code in a subprocess, and answers the calls that it makes back to the worker.

A subprocess can be killed when it is late or the lease is lost, which a thread cannot. Each job gets a new one, whose
main program is `usercode.host`. `job_process.py` starts it, and `sandbox/jobs.py` describes what the two ends say to
each other.
"""

import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, cast

from awp_celery.errors import LimitExceeded
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.sandbox.channel import Channel, ChannelClosed
from awp_celery.sandbox.jobs import (
    CallAnswer,
    CallError,
    CallValue,
    Failed,
    JobReport,
    JobRequest,
    ServiceCall,
)
from awp_celery.sandbox.process import Group, describe_exit
from awp_celery.steps.agent.replay import Replay
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.environment import agent_environment, declared_names, plain_environment
from awp_celery.steps.failures import StepFailure, failure
from awp_celery.steps.job_process import start_job_process
from awp_celery.steps.metered.endpoint import Metering, metered
from awp_celery.steps.metered.variables import without_uploads
from awp_celery.steps.printouts import PrintedFile
from awp_celery.steps.tool_calls.once import OnceCalls, Watching
from awp_celery.store.leases import LeaseGone
from awp_celery.tools.errors import ToolError

# The functions that a subprocess may call, by name.
Services = Mapping[str, Callable[..., Any]]

# The line of a Python workflow's agent.py that leads to the author's file. Stored bundles fix its form.
_STEP_STUB = re.compile(r"^Agent = Part\('(?P<file>[^']+)', .*\)\.step\(", re.MULTILINE)
_OUTPUT_SHOWN_BYTES = 2000
# How long a subprocess that has closed its channel gets to exit, so that its exit code can be told.
_EXIT_WAIT_SECONDS = 1
# The channel waits this much past a job's deadline, so that a job is surely late when the wait times out.
_PAST_DEADLINE_SECONDS = 0.001


class Crashed(StepFailure):
    """The subprocess died, or closed its channel, before it reported how its job ended."""

    def __init__(self, message: str, exit_code: int | None) -> None:
        super().__init__(Outcome("failed", Reason.CRASHED, message), "crash")
        self.exit_code = exit_code


class Raised(StepFailure):
    """The workflow's own code ended with an exception."""

    def __init__(self, message: str) -> None:
        super().__init__(Outcome("failed", Reason.CRASHED, message), "crash")


@dataclass(frozen=True, slots=True)
class Job:
    """What a subprocess is asked to do, and the terms on which it runs."""

    request: JobRequest
    services: Services
    env: Mapping[str, str]
    seconds_left: Callable[[], float]
    # This is told, before each call is served, how many threads the subprocess has.
    note_threads: Callable[[int], None] = lambda count: None
    # With this, the subprocess gets a metered endpoint for the model calls of its libraries.
    metering: Metering | None = None
    # This is set for code that is run again from its top after a wait, and sees each call of a function marked `once`.
    watching: Watching | None = None


def run_agent_job(
    attempt: Attempt, request: JobRequest, services: Services, replay: Replay | None = None
) -> Any:
    """Run a job with the environment of an agent.py, for as long as the step has left, and give its result."""
    job = Job(request, services, agent_environment(attempt), lambda: attempt.clock.seconds_left)
    if replay:
        metering = Metering("agent", watching=replay.library_call)
        job = replace(job, note_threads=replay.note_threads, metering=metering, watching=replay.tool_call)
    return _run_until_step_times_out(attempt, job)


def run_validator_job(attempt: Attempt, request: JobRequest, scope: str) -> Any:
    """Run an agent's validator. It is metered, since its file may make a library's client as it is imported."""
    metering = Metering(scope, keeps_slot=True)
    job = Job(request, {}, agent_environment(attempt), lambda: attempt.clock.seconds_left, metering=metering)
    return _run_until_step_times_out(attempt, job)


def run_plain_job(attempt: Attempt, request: JobRequest, services: Services) -> Any:
    """Run a job with the bare environment, for as long as the step has left, and give its result."""
    job = Job(request, services, plain_environment(attempt), lambda: attempt.clock.seconds_left)
    return _run_until_step_times_out(attempt, job)


def run_tool_job(attempt: Attempt, request: JobRequest, seconds: float) -> Any:
    """Run a tool's function for at most `seconds`, and give its result. A failure is the tool's, not the step's."""
    env = plain_environment(attempt)
    clock = attempt.clock
    seconds = min(seconds, max(clock.seconds_left, 0))
    spare_seconds = clock.seconds_left - seconds
    # A tool that is parked half way has an unknown outcome.
    metering = Metering(request["call"], keeps_slot=True) if request["job"] == "tool" else None
    job = Job(request, {}, env, lambda: clock.seconds_left - spare_seconds, metering=metering)
    try:
        return run_in_subprocess(attempt, job)
    except TimeoutError:
        raise ToolError(408, f"The tool did not finish within {seconds:.3g} s, and was stopped.") from None
    except StepFailure as error:
        was_never_called = error.outcome.reason == Reason.LOAD_ERROR
        status = 503 if was_never_called else 500
        raise ToolError(status, error.outcome.message or "") from None


def run_in_subprocess(attempt: Attempt, job: Job) -> Any:
    """Run a job in a new subprocess, whose working directory holds the run's files, and give its result.

    Raises TimeoutError if the job is late, and StepFailure if it fails.
    """
    with (
        attempt.files.on_disk() as folder,
        closing(Channel(attempt.settings.limits)) as channel,
        tempfile.TemporaryFile(dir=attempt.scratch) as output,
        _own_variables(attempt, job) as own_variables,
        closing(OnceCalls(attempt, _scope_of(job), job.watching)) as once_calls,
    ):
        job = replace(job, services={**job.services, **once_calls.services})
        request = job.request.copy()
        request["code"] = str(attempt.code_folder)
        group = start_job_process(
            attempt,
            request,
            env=without_uploads(job.env),
            own_variables=own_variables,
            folder=folder,
            channel=channel.theirs.fileno(),
            output=output,
        )
        channel.theirs.close()
        printed = PrintedFile(attempt.printouts, _shown_source(request), output)
        with _keeping(printed), group, attempt.interrupt.calling(channel.unblock):
            try:
                return _Server(attempt, channel, group, job, printed).serve(request)
            except LimitExceeded as error:
                raise failure(Reason.INVALID_OUTPUT, str(error)) from None
            except (TimeoutError, ChannelClosed):
                raise _stop_unfinished(attempt, job, group, output) from None


def _own_variables(attempt: Attempt, job: Job) -> AbstractContextManager[dict[str, str]]:
    """The variables that differ from job to job. In `job.env`, they would give each job a warm process of its own."""
    if job.metering is None:
        return nullcontext({})
    return metered(attempt, job.metering, job.env, declared_names(attempt, job.env))


def _scope_of(job: Job) -> str:
    """What tells the job from the others of its step, in every replay."""
    return job.metering.scope if job.metering else _source_of(job.request)


def _source_of(request: JobRequest) -> str:
    """The file or the name of what a job runs."""
    if request["job"] == "agent":
        return request["path"]
    return str(request.get("name", request["job"]))


def _shown_source(request: JobRequest) -> str:
    """The name under which a job's output is shown. For a step of a Python workflow, it is the author's file."""
    if request["job"] == "agent":
        source = Path(request["code"], request["path"]).read_text(encoding="utf-8", errors="replace")
        if stub := _STEP_STUB.search(source):
            return stub["file"]
    return _source_of(request)


@contextmanager
def _keeping(printed: PrintedFile) -> Iterator[None]:
    """Keep the rest of a job's output when the block ends, unless the step has lost its lease."""
    try:
        yield
    except (StepFailure, TimeoutError):
        printed.keep(ended=True, failed=True)
        raise
    printed.keep(ended=True)


def _run_until_step_times_out(attempt: Attempt, job: Job) -> Any:
    try:
        return run_in_subprocess(attempt, job)
    except TimeoutError:
        raise attempt.clock.timed_out() from None


class _Server:
    """The worker's end of the channel, for one job."""

    def __init__(
        self, attempt: Attempt, channel: Channel, group: Group, job: Job, printed: PrintedFile
    ) -> None:
        self._attempt = attempt
        self._channel = channel
        self._printed = printed
        self._group = group
        self._job = job
        # The failures that the subprocess has been told of. One that comes back uncaught is the step's own.
        self._failures: list[StepFailure] = []

    def serve(self, request: JobRequest) -> Any:
        """Send the job, answer its calls until it ends, and give its result."""
        heard = self._exchange(request)
        while "call" in heard:
            # The call may park the step, which then can keep nothing.
            self._printed.keep()
            heard = self._exchange(self._answer(heard))
        if "done" in heard:
            return heard["done"]
        if "uncaught" in heard:
            raise self._failures[heard["uncaught"]]
        raise _failure_of(heard)

    def _exchange(self, said: JobRequest | CallAnswer) -> ServiceCall | JobReport:
        with self._attempt.letting_others_work():
            self._channel.send(said, self._seconds_to_wait())
            while True:
                try:
                    heard = self._channel.receive(self._seconds_to_wait(), self._group.is_running)
                except TimeoutError:
                    # The clock stands still while a library's call waits for a provider.
                    if self._job.seconds_left() <= 0:
                        raise
                else:
                    return cast("ServiceCall | JobReport", heard)

    def _seconds_to_wait(self) -> float:
        return self._job.seconds_left() + _PAST_DEADLINE_SECONDS

    def _answer(self, call: ServiceCall) -> CallAnswer:
        job = self._job
        try:
            if call["call"] not in job.services:
                raise failure(Reason.CRASHED, "Only an agent can call models and tools.")
            job.note_threads(call.get("threads", 1))
            service = job.services[call["call"]]
            return CallValue(value=service(**call["args"]))
        except StepFailure as error:
            if job.seconds_left() <= 0:
                raise TimeoutError from None
            number = len(self._failures)
            self._failures.append(error)
            return CallError(error=number, reason=error.outcome.reason, message=error.outcome.message)


def _failure_of(report: Failed) -> StepFailure:
    reason, message = Reason(report["failed"]), report["message"]
    if reason == Reason.CRASHED:
        return Raised(message)
    if reason == Reason.INVALID_OUTPUT:
        return failure(reason, message, "validation_error")
    return failure(reason, message)


def _stop_unfinished(attempt: Attempt, job: Job, group: Group, output: IO[bytes]) -> BaseException:
    """Stop a subprocess that has not reported the end of its job, and give the exception that says why."""
    is_late = job.seconds_left() <= 0
    exit_code = None
    if not attempt.interrupt.fired and not is_late:
        exit_code = group.wait(_EXIT_WAIT_SECONDS)
    group.stop(attempt.settings.kill_grace_seconds)
    if attempt.interrupt.fired:
        return LeaseGone()
    if is_late:
        return TimeoutError()
    ending = "closed its channel to the worker" if exit_code is None else describe_exit(exit_code)
    return Crashed(f"Its process {ending}.{_last_output(output)}", exit_code)


def _last_output(file: IO[bytes]) -> str:
    """The end of what the subprocess printed, worded to follow a sentence, or "" if it printed nothing."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - _OUTPUT_SHOWN_BYTES))
    text = file.read(_OUTPUT_SHOWN_BYTES).decode(errors="replace").strip()
    return f" Its last output:\n{text}" if text else ""
