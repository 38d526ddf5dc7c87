"""The step that runs one deterministic phase."""

import json
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Final, NotRequired, TypedDict, cast

from awp_celery.definition.paths import MISSING, look_up
from awp_celery.engine.graph.phases import PLACEHOLDER, Checked, PhaseOutput, report
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.event_data import FileChanges
from awp_celery.runlog.events import Draft, Kind, Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import as_text
from awp_celery.sandbox.jobs import JobRequest, PhaseJob
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.environment import phase_environment
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.graph import invariants
from awp_celery.steps.subprocesses import Crashed, Job, run_in_subprocess
from awp_celery.tools.errors import ToolError

_STREAMS: Final = ("stdout", "stderr")
_LOG_BYTES = 2**20
_SHOWN_CHARS = 2000


class _Called(TypedDict):
    """The journal's record of the one call of a phase's function."""

    output: PhaseOutput
    # The reason and the message, if the call failed.
    fault: tuple[str, str] | None
    files: NotRequired[FileChanges]


def run_phase(attempt: Attempt) -> Outcome:
    with attempt.files.on_disk() as root:
        return _PhaseWork(attempt, root).outcome()


class _PhaseWork:
    """Calls a phase's function on the run's files, which are laid out under `root`, and checks its invariants."""

    def __init__(self, attempt: Attempt, root: Path) -> None:
        self._attempt = attempt
        self._root = root
        self._phase = attempt.workflow.phase(attempt.spec.name)
        self._seconds = self._phase.seconds * attempt.run.timeout_factor
        self._folders = {"workflow_dir": root, "workspace": root / "workspace", "output": root / "output"}

    def outcome(self) -> Outcome:
        called = self._call_once()
        output = called["output"]
        if called["fault"]:
            reason, message = called["fault"]
            outcome = Outcome("failed", reason, message)
        else:
            result = output["callable_result"]
            assert result is not None
            checked = self._check(result)
            outcome = self._judged(result, checked)
            output = {**output, "invariants": checked}
        outcome = replace(outcome, output=output)
        text = json.dumps(report(self._phase.id, outcome), indent=2, ensure_ascii=False)
        self._keep("result.json", text.encode(errors="backslashreplace"))
        return outcome

    def _call_once(self) -> _Called:
        """Call the phase's function, unless the journal shows that an earlier lease has done so."""
        attempt = self._attempt
        call_id = attempt.call_id("phase")
        record = attempt.store.read_record(attempt.lease.run, call_id)
        if record is None:
            called = self._storable(self._call())
            with_files = {**called, "files": dict(attempt.files.changes)}
            record = attempt.record(call_id, with_files, Draft(Kind.FILES_CHANGED, {}))
        attempt.replay_files(record["files"])
        return cast(_Called, record)

    def _call(self) -> _Called:
        phase = self._phase
        clock = self._attempt.clock
        logs = {stream: self._attempt.scratch / f"{stream}.log" for stream in _STREAMS}
        for path in logs.values():
            path.touch()
        log_paths = [str(path) for path in logs.values()]
        request = PhaseJob(job="phase", name=phase.callable, args=self._filled(phase.args), logs=log_paths)

        started_ms = clock.worked_ms
        output = PhaseOutput()
        fault: tuple[str, str] | None = None
        try:
            output = {"callable_result": self._in_subprocess(request), "returncode": 0}
        except TimeoutError:
            fault = self._timeout_fault()
        except StepFailure as failed:
            output = {"returncode": failed.exit_code if isinstance(failed, Crashed) else 1}
            fault = (Reason.DETERMINISTIC_FAILURE, failed.outcome.message or "")
        output["duration_s"] = (clock.worked_ms - started_ms) / 1000
        for stream in _STREAMS:
            output[stream] = self._keep_log(logs[stream])[-_SHOWN_CHARS:]
        return _Called(output=output, fault=fault)

    def _timeout_fault(self) -> tuple[str, str]:
        late = f"It did not finish within {self._seconds:g} s."
        if self._phase.max_wall_time_s is not None:
            return Reason.PHASE_TIMEOUT, f"{late} Raise its max_wall_time_s."
        return Reason.DETERMINISTIC_TIMEOUT, f"{late} Raise its timeout_s."

    def _keep_log(self, path: Path) -> str:
        """Add what the phase printed to the run's files, without secrets or scratch paths, and give that text."""
        files = self._attempt.files
        text: str = files.without_root(self._attempt.masked(_tail(path), "the output"))
        # A `retry` that prints nothing must not leave the earlier log standing.
        if text or files.exists(self._own_path(path.name)):
            self._keep(path.name, text.encode())
        return text

    def _check(self, result: Json) -> list[Checked]:
        # A predicate may open the paths in the result.
        given = {name: self._located(value) for name, value in result.items()}
        checked = []
        for invariant in self._phase.invariants:
            path = self._root / self._filled(invariant.path or "")
            checked.append(invariants.check(invariant, path, given, self._in_subprocess))
        return list(self._storable(checked))

    def _judged(self, result: Json, checked: list[Checked]) -> Outcome:
        if broken := next((each for each in checked if not each["ok"]), None):
            return Outcome("failed", broken["reason"], broken["detail"])
        code = result.get("exit_code")
        if code and not any(invariant.kind == "exit_code" for invariant in self._phase.invariants):
            message = f"It returned exit_code {code}. If that is fine, say so with an `exit_code` invariant."
            return Outcome("failed", Reason.DETERMINISTIC_FAILURE, message)
        return Outcome("complete")

    def _in_subprocess(self, request: JobRequest) -> Any:
        """Run a job with the whole of the phase's time limit to itself."""
        clock = self._attempt.clock
        spare = clock.seconds_left - self._seconds
        env = phase_environment(self._attempt)
        return run_in_subprocess(self._attempt, Job(request, {}, env, lambda: clock.seconds_left - spare))

    def _filled(self, value: Any) -> Any:
        """The value, with the placeholders in its texts filled in."""
        if isinstance(value, dict):
            return {name: self._filled(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._filled(item) for item in value]
        return PLACEHOLDER.sub(self._replacement, value) if isinstance(value, str) else value

    def _replacement(self, placeholder: re.Match[str]) -> str:
        name = placeholder[1]
        attempt = self._attempt
        if name in self._folders:
            return str(self._folders[name])
        if name.startswith("state."):
            value = look_up(attempt.state, name)
        else:
            value = self._located(look_up(kinds.PHASE.input_of(attempt.spec)["earlier"], name))
        if value is not MISSING:
            return as_text(value)
        if "." in name:  # A single word is more likely a shell's variable.
            attempt.warnings.append(
                f"{placeholder[0]} in the phase {self._phase.id} has no value, and is left as it is."
            )
        return placeholder[0]

    def _located(self, value: Any) -> Any:
        """The value, or its full path if it names one of the run's files.

        A stored result names those from their top, but a phase works in workspace/.
        """
        if isinstance(value, str) and value.startswith(("output/", "workspace/")):
            with suppress(OSError, ValueError):
                if (self._root / value).exists():
                    return str(self._root / value)
        return value

    def _storable(self, value: Any) -> Any:
        """The value as plain JSON, without secrets or the path of this worker's scratch folder."""
        text = json.dumps(self._attempt.masked(value, "the output"), ensure_ascii=False)
        return json.loads(self._attempt.files.without_root(text).encode(errors="replace"))

    def _own_path(self, name: str) -> str:
        folder = re.sub(r"[^\w.-]", "_", self._phase.id)
        return f"output/phase_{folder}/{name}"

    def _keep(self, name: str, content: bytes) -> None:
        try:
            self._attempt.files.write(self._own_path(name), content)
        except ToolError as error:
            self._attempt.warnings.append(f"{self._own_path(name)} was not kept. {error.message}")


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - _LOG_BYTES))
        return file.read(_LOG_BYTES).decode(errors="replace")
