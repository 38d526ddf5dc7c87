"""What one attempt at a step holds: its journal ids, its files and its scratch folder."""

import hashlib
import json
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from awp_celery.engine.events import Draft, Json, Kind, as_dict
from awp_celery.engine.files import FileRef, read_changes
from awp_celery.errors import InvalidInput
from awp_celery.lazy import cached_property
from awp_celery.sandbox.scratch import scratch_folder, without_scratch_folders, write_files
from awp_celery.steps import prompts
from awp_celery.steps.context import StepContext, failure
from awp_celery.store.children import Wait
from awp_celery.tools.secrets import Secrets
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
        self._made: Counter[str] = Counter()
        self._recorded_files: dict[str, FileRef | None] = {}

    def call_id(self, *identity: Any) -> str:
        text = without_scratch_folders(json.dumps(identity, sort_keys=True, default=as_dict))
        # Numbered among equal calls, so that threads in agent.py may make different ones in any order.
        digest = hashlib.sha256(text.encode()).hexdigest()[:24]
        self._made[digest] += 1
        lease = self.context.lease
        return f"{lease.step}|{lease.generation}|{digest}.{self._made[digest]}"

    def pinned(self, name: str, read: Callable[[], T]) -> T:
        """For what goes into a prompt and may change meanwhile: a replay gets the value of the first time."""
        context, call_id = self.context, self.call_id("pinned", name)
        with context.clock.paused():
            record = context.store.records.get(context.lease.run, call_id)
        value: T = (record or self.record(call_id, {"value": read()}))["value"]
        return value

    def wait_for(self, wait: Wait) -> Json:
        """{"payload": ...} once the wakeup has come, or {} at the deadline. Until then the step is parked."""
        return self._wait(self.call_id("wait", wait.name), wait)

    def wait_in_call(self, call_id: str, wait: Wait) -> Json:
        """For a tool. A replay skips the tools that have finished, so their waits cannot be numbered."""
        return self._wait(f"{call_id}|wait", wait)

    def _wait(self, call_id: str, wait: Wait) -> Json:
        context = self.context
        self.record_files()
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
        with context.clock.paused():
            return context.store.records.put(context.lease, call_id, record, event, blobs)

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
    def secrets(self) -> Secrets:
        settings, folder = self.context.settings, self.context.run.folder
        files = []
        if settings.embedded:  # on the submitter's own machine, where AWP keeps them
            usual = [
                Path.home() / ".awp/.env",
                *(Path(folder, name) for name in (".env", "secrets.yml", "secrets.yaml") if folder),
            ]
            files = [path for path in usual if path.is_file()]
        try:
            return Secrets([*files, *filter(None, [settings.secrets_file])], settings.limits)
        except InvalidInput as error:
            raise failure("load_error", str(error)) from None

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
        return self.context.store.records.blob(self.context.lease.run, digest)
