"""Runs a workflow's own code in a child process, and answers the calls it makes back to us."""

import os
import sys
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from awp_celery.engine.events import Json
from awp_celery.errors import LimitExceeded
from awp_celery.llm.routing import KEY_VARIABLES
from awp_celery.sandbox.channel import Channel, ChannelClosed
from awp_celery.sandbox.process import ProcessGroup, describe_exit
from awp_celery.sandbox.scratch import scratch_folder, write_files
from awp_celery.steps.context import StepContext, StepFailure, failure

Services = Mapping[str, Callable[..., Any]]

_OUTPUT_SHOWN_BYTES = 2000


def run_in_child(context: StepContext, job: Json, services: Services, files: Mapping[str, bytes]) -> Any:
    """`files` are laid out in a fresh folder, which is the child's working directory."""
    settings = context.settings
    with scratch_folder(settings.scratch_dir) as scratch, closing(Channel(settings.limits)) as channel:
        folder, output = scratch / "workflow", scratch / "output.log"
        write_files(folder, files)
        descriptor = channel.theirs.fileno()
        argv = [sys.executable, "-P", "-B", "-u", "-m", "awp_celery.compat.host", str(descriptor)]
        with output.open("wb") as sink:
            group = ProcessGroup(argv, env=_environment(), cwd=folder, output=sink, pass_fds=[descriptor])
        channel.theirs.close()
        with group, context.interrupt.calling(channel.unblock):
            try:
                return _serve(context, channel, group, job, services)
            except LimitExceeded as error:
                raise failure("invalid_output", str(error)) from None
            except (TimeoutError, ChannelClosed):
                code = None if context.interrupt.fired or context.clock.seconds_left <= 0 else group.wait(1)
                group.stop(settings.kill_grace_seconds)
                context.check_may_continue()
                ending = "closed its channel to the worker" if code is None else describe_exit(code)
                raise failure("crashed", f"Its process {ending}.{_last_output(output)}", "crash") from None


def _serve(context: StepContext, channel: Channel, group: ProcessGroup, job: Json, services: Services) -> Any:
    # Failures handed to the child. One that comes back uncaught is the step's own reason.
    failures: list[StepFailure] = []
    answer = job
    while True:
        channel.send(answer, context.clock.seconds_left)
        message = channel.receive(context.clock.seconds_left + 0.001, lambda: group.exit_code() is None)
        if "done" in message:
            return message["done"]
        if "uncaught" in message:
            raise failures[message["uncaught"]]
        if "failed" in message:
            error_class = {"crashed": "crash", "invalid_output": "validation_error"}.get(message["failed"])
            raise failure(message["failed"], message["message"], error_class)
        try:
            answer = {"value": services[message["call"]](**message["args"])}
        except StepFailure as error:
            if context.clock.seconds_left <= 0:
                raise TimeoutError from None
            answer = {
                "error": len(failures),
                "reason": error.outcome.reason,
                "message": error.outcome.message,
            }
            failures.append(error)


def _environment() -> dict[str, str]:
    # Without keys or Redis, the only way to a model is through us, where it is metered.
    return {
        name: value
        for name, value in os.environ.items()
        if name not in KEY_VARIABLES and not name.startswith("AWP_")
    }


def _last_output(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _OUTPUT_SHOWN_BYTES))
        text = file.read(_OUTPUT_SHOWN_BYTES).decode(errors="replace").strip()
    return f" Its last output:\n{text}" if text else ""
