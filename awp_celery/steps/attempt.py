"""What one attempt at a step holds: its journal, its files and its scratch folder."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from awp_celery.errors import InvalidInput
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.runlog.events import Draft, Kind
from awp_celery.runlog.files import FileRef, read_changes
from awp_celery.sandbox.scratch import scratch_folder, write_files
from awp_celery.steps import prompts
from awp_celery.steps.context import StepContext, StepFailure, failure
from awp_celery.steps.format1 import Format1Records
from awp_celery.steps.journal import StepJournal
from awp_celery.steps.model_calls.transcript import Transcript
from awp_celery.steps.tool_calls.effects import Effects
from awp_celery.store.wakeups import Wait
from awp_celery.tools.secrets import Secrets, could_be_masked
from awp_celery.tools.workspace import Backing, Workspace

T = TypeVar("T")

_POLL_SECONDS = 0.1


class Attempt:
    def __init__(self, context: StepContext, resources: ExitStack) -> None:
        self.context = context
        self.resources = resources
        # Why the attempt was held back by the run's budget, although it went on to an answer.
        self.limited: str | None = None
        # Set while a process runs that cannot be started again, so the step must not be parked.
        self.keeps_slot = False
        # Set once the step's own code has shown that a replay would buy its calls again.
        self.diverged = False
        # Why a call got no answer. It matters when the step's own code catches the error and goes on.
        self.unanswered: StepFailure | None = None
        # While we serve a call that the step's own code made: what each record notes of that call.
        self.code_call: Json | None = None
        self.journal = StepJournal(context)
        self.format1 = Format1Records(context, self.journal.prefix)
        self.effects = Effects(context, self.format1)
        self._recorded_files: dict[str, FileRef | None] = {}

    def call_id(self, *identity: Any) -> str:
        return self.journal.call_id(*identity)

    def prompt_identity(self, system: str, user: str) -> list[str]:
        """A workflow's own code may ask for several answers, in any order, so its are known by what it asks."""
        return [system, user] if self.code_call else []

    def recorded(self, call_id: str) -> Json | None:
        record = self.journal.records.get(call_id)
        return self.format1.get(call_id) if record is None else record

    def pinned(self, name: str, read: Callable[[], T]) -> T:
        """For what goes into a prompt and may change meanwhile: a replay gets the value of the first time."""
        call_id = self.call_id("pinned", name)
        value: T = (self.recorded(call_id) or self.record(call_id, {"value": read()}))["value"]
        return value

    def pinned_text(self, name: str, text: str) -> str:
        """Like `pinned`, for text that may hold a secret. That is not stored, and comes back from `text`."""
        stored: str = self.pinned(name, lambda: self.redact(text))
        return text if could_be_masked(text, stored) else stored

    @property
    def waits_in_place(self) -> bool:
        """Whether the step keeps its slot through any wait for a provider or a throttle."""
        return self.diverged or self.keeps_slot

    def stay(self) -> None:
        """Spend a moment of a wait in place, off the step's clock."""
        context = self.context
        with context.clock.paused():
            time.sleep(_POLL_SECONDS)
        context.check_may_continue()
        self.move_if_draining()

    def move_if_draining(self) -> None:
        if self.context.draining.is_set() and not self.keeps_slot:
            self.context.wait(0, "shutdown", "Its worker is shutting down.")

    def warn_at_once(self, name: str, message: str) -> None:
        """A warning that does not wait for the step to settle. It is given once for each name."""
        event = Draft(Kind.RUN_WARNING, {"message": message})
        with self.context.clock.paused():
            self.context.store.journal.put(self.context.lease, f"{self.context.lease.step}|{name}", {}, event)

    def tagged(self, record: Json) -> Json:
        return {**record, "code_call": self.code_call} if self.code_call else record

    def wait_for(self, wait: Wait) -> Json:
        """{"payload": ...} once the wakeup has come, or {} at the deadline. Until then the step is parked."""
        return self._wait(self.call_id("wait", wait.name), wait)

    def wait_in_call(self, call_id: str, wait: Wait) -> Json:
        """For a tool. A replay skips the tools that have finished, so their waits cannot be numbered."""
        return self._wait(f"{call_id}|wait", wait)

    def _wait(self, call_id: str, wait: Wait) -> Json:
        context = self.context
        self.record_files()
        if self.code_call and not self.recorded(f"{self.code_call['id']}|waits"):
            self.record(
                f"{self.code_call['id']}|waits", {"waits": True}
            )  # A replay may never come back to it.
        while self.keeps_slot:
            with context.clock.paused():
                if (woken := context.store.wakeups.poll(context.lease, call_id, wait)) is not None:
                    return woken
            context.check_may_continue()
            time.sleep(_POLL_SECONDS)
        with context.clock.paused():
            return context.store.wakeups.take(context.lease, call_id, wait, context.clock.worked_ms)

    def record(self, call_id: str, record: Json, event: Draft | None = None) -> Json:
        """Journal a value. With an event go the changes to files that no earlier event has told of."""
        context, blobs = self.context, None
        if event and (changes := self._unrecorded_files()):
            event, blobs = Draft(event.kind, {**event.data, "files": changes}), self.files.take_unsaved()
            self._recorded_files.update(changes)
        records = self.journal.records
        with context.clock.paused():
            records[call_id] = context.store.journal.put(
                context.lease, call_id, self.tagged(record), event, blobs
            )
        return records[call_id]

    def record_files(self) -> None:
        if changes := self._unrecorded_files():
            self.record(
                self.call_id("files", self.context.lease.token, changes), {}, Draft(Kind.FILES_CHANGED, {})
            )

    def replay_files(self, stored: Json) -> None:
        changes = read_changes(stored)
        self.files.replay(changes)
        self._recorded_files.update(changes)

    @cached_property
    def files(self) -> Workspace:
        context = self.context
        _, spilled = prompts.context_block(context.state, context.context_budget)
        backing = Backing(
            self._load, lambda: self.scratch / "files", self.secrets.redact, context.warnings.append
        )
        given = {**context.workflow.bundle.files, **spilled}
        return Workspace(given, context.files, backing, context.settings.limits)

    @cached_property
    def transcript(self) -> Transcript:
        return Transcript(self.journal.records, self.redact)

    def redact(self, value: Any) -> Any:
        """For what is stored of any step. A step that needs no secret does not fail on a broken file of them."""
        return self._loaded_secrets[0].redact(value)

    @cached_property
    def secrets(self) -> Secrets:
        secrets, problem = self._loaded_secrets
        if problem:
            raise failure("load_error", problem)
        return secrets

    @cached_property
    def _loaded_secrets(self) -> tuple[Secrets, str | None]:
        settings, folder = self.context.settings, self.context.run.folder
        files = []
        if settings.embedded:  # on the submitter's own machine, where AWP keeps them
            usual = [
                Path.home() / ".awp/.env",
                *(Path(folder, name) for name in (".env", "secrets.yml", "secrets.yaml") if folder),
            ]
            files = [path for path in usual if path.is_file()]
        try:
            return Secrets([*files, *filter(None, [settings.secrets_file])], settings.limits), None
        except InvalidInput as error:
            return Secrets([], settings.limits), str(error)

    @property
    def has_secrets(self) -> bool:
        """Whether anything that could have handled a secret has run."""
        return "secrets" in vars(self)

    @cached_property
    def scratch(self) -> Path:
        return self.resources.enter_context(scratch_folder(self.context.settings.scratch_dir))

    @cached_property
    def code_folder(self) -> Path:
        """The workflow as it was submitted. Trusted code is imported from here, where no model can write."""
        folder, shared = self.scratch / "code", ("workspace", "output")
        files = self.context.workflow.bundle.importable_files
        write_files(
            folder, {path: content for path, content in files.items() if path.partition("/")[0] not in shared}
        )
        for name in shared:  # for code that finds them from its own __file__
            (folder / name).symlink_to(self.scratch / "files" / name)
        return folder

    def _unrecorded_files(self) -> dict[str, FileRef | None]:
        changes = self.files.changes if "files" in vars(self) else {}
        return dict(sorted(changes.items() - self._recorded_files.items()))

    def _load(self, digest: str) -> bytes:
        return self.context.store.journal.blob(self.context.lease.run, digest)
