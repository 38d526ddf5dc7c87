"""Everything that a step has while it holds its lease: what it was given, its journal, and its files.

The runner makes an `Attempt` each time a step is claimed, and every function that does a step's work takes it. The
step may be parked or lose its worker at any call to the store. A new `Attempt` then goes on from the journal.
"""

import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired, Protocol, TypedDict, TypeVar

from awp_celery.definition.models.context_budget import ContextBudget
from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.llm.routing import key_variables
from awp_celery.runlog import kinds
from awp_celery.runlog.added_nodes import AddedNode, Lent
from awp_celery.runlog.artifacts import text_of
from awp_celery.runlog.event_data import FileChanges, RunWarning
from awp_celery.runlog.events import UNTRUSTED, Draft, Kind, RunSpec, StepSpec
from awp_celery.runlog.files import FileRef, read_changes
from awp_celery.runlog.privacy import Privacy
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import encodable
from awp_celery.sandbox.scratch import scratch_folder, write_files
from awp_celery.settings import Settings
from awp_celery.steps import prompts
from awp_celery.steps.baton import Baton
from awp_celery.steps.clock import StepClock
from awp_celery.steps.failures import StepFailure, failure
from awp_celery.steps.format1 import Format1Records
from awp_celery.steps.journal import StepJournal, digest_of
from awp_celery.steps.model_calls.transcript import Transcript
from awp_celery.steps.printouts import Printouts
from awp_celery.steps.tool_calls.effects import Effects
from awp_celery.store.leases import Lease, LeaseGone
from awp_celery.store.step_store import StepStore
from awp_celery.store.throttles import BudgetWait
from awp_celery.store.wakeups import Wait, Woken
from awp_celery.tools.secrets import Secrets, could_be_masked, masked_in
from awp_celery.tools.workspace import Backing, Workspace

if TYPE_CHECKING:
    from awp_celery.telemetry.spans import StepSpan

T = TypeVar("T")

_POLL_SECONDS = 0.1
# An added node is shown this much of each dependency's result.
_CLIPPED = ContextBudget(total_chars=8000, min_per_entry=8000, preview_chars=8000)


class Flag(Protocol):
    def is_set(self) -> bool: ...


class CodeCall(TypedDict):
    """A call that a step's own code made, as each record of that call notes it. This shape is stored."""

    id: str
    # For a tool call, its name and arguments without secrets.
    text: NotRequired[str]
    # The calls of functions marked `once` during which it was made. A replay skips it along with those.
    within: NotRequired[list[str]]


@dataclass(eq=False, repr=False, kw_only=True)
class Attempt:
    # What the step was given.
    run: RunSpec
    workflow: Workflow
    spec: StepSpec
    # What it may see of the state as that was when the step was scheduled, so that a replay sees the same.
    state: Json
    # The run's files at that same time. `files` adds the step's own changes.
    given_files: Mapping[str, FileRef | None]
    # Whether a model without a known price must be refused, because someone declared a dollar cap.
    needs_prices: bool
    # The resources on which this run, or one further out, has a cap.
    capped: frozenset[str]

    # What the run's log held when the step was claimed.
    # The child runs that this generation had started.
    children: Sequence[str]
    # Those among this step, its stand-in and its repairs that a worker of format 1 has had.
    format1_steps: Sequence[str]
    run_warnings: frozenset[str]
    run_has_spent: bool
    # The texts that the private fields of the state held. A tool or a public field may bring one to any step.
    private_values: Collection[str] = ()

    # What the worker lends it.
    store: StepStore
    settings: Settings
    clock: StepClock
    # Fires when the lease is lost.
    interrupt: Interrupt
    # Is set when the worker is shutting down.
    draining: Flag
    span: "StepSpan | None"

    # What the step has come to while it works.
    warnings: list[str] = field(default_factory=list)
    # The artifacts that have had a place in its prompts, or in those of its child runs.
    artifacts_used: set[str] = field(default_factory=set)
    # Closes the step's scratch folder, subprocesses and sessions when its work ends.
    resources: ExitStack = field(default_factory=ExitStack)
    # Why the run's budget held the attempt back, although it went on to an answer.
    limited: str | None = None
    # Names whatever is at work that cannot be started again, so that the step must not be parked.
    slot_keepers: set[str] = field(default_factory=set)
    # The ids of the calls of functions marked `once` that have begun and not ended.
    open_once_calls: list[str] = field(default_factory=list)
    # Is set once the step's own code has shown that a replay would buy its calls again.
    diverged: bool = False
    # Why a call got no answer. It matters when the step's own code catches the error and goes on.
    unanswered: StepFailure | None = None
    # How many of its code's calls have been refused for a cause that a person must mend, such as a spent cap.
    blocked_calls: int = 0
    # What each record notes of the call that the step's own code made, while we serve that call.
    code_call: CodeCall | None = None
    # Is set once a library has called a model. Its tools are plain functions, which a replay would run again.
    runs_a_library: bool = False
    # How many model calls have been sent and not yet recorded. A library may make several at once.
    calls_in_flight: int = 0

    def __post_init__(self) -> None:
        self.kind = kinds.kind_of(self.spec)
        self.lease: Lease = self.store.lease
        self.journal = StepJournal(self.store)
        self.format1 = Format1Records(self.store, self.format1_steps, self.journal.prefix)
        self.effects = Effects(self.store, self.run, self.spec, self.format1)
        # Whichever thread works on the attempt holds this, while a metered endpoint is open.
        self.baton = Baton()
        # The store keeps one place in a line for each step, so its calls ask to be admitted one at a time.
        self._door = threading.Lock()
        self._recorded_files: dict[str, FileRef | None] = {}

    # What the step is.

    @property
    def node(self) -> Node:
        assert self.spec.node is not None
        return self.workflow.nodes[self.spec.node]

    @property
    def has_dollar_cap(self) -> bool:
        """Whether this run, or one further out, has a dollar cap, be it declared or the default."""
        return self.needs_prices or "micro_usd" in self.capped

    @property
    def added_node(self) -> AddedNode | None:
        """The node as an agent asked for it, if this step is an added or a spawned agent."""
        if self.kind is not kinds.ADDED:
            return None
        return kinds.ADDED.input_of(self.spec)["added"]

    @property
    def lent(self) -> Lent | None:
        """What an added or a spawned agent has from the agent that asked for it. Other steps have nothing."""
        added = self.added_node
        return added["lent"] if added else None

    @property
    def is_spawned(self) -> bool:
        """Whether this step is the one agent that its run was spawned for."""
        seeds = self.run.seeds
        if seeds is None:
            return False
        seeded_ids = [node["id"] for node in seeds["nodes"]]
        return seeded_ids == [self.spec.id]

    @property
    def quarantined(self) -> bool:
        """Whether the step handles untrusted content, and so may only use tools that read."""
        if self.run.quarantined:
            return True
        if added := self.added_node:
            return bool(added["lent"]["quarantined"] or added.get("untrusted"))
        return self.spec.node is not None and self.node.untrusted

    def labelled(self, value: Any) -> Any:
        """The value, marked as untrusted if it is an object that a quarantined step gives."""
        if self.quarantined and isinstance(value, dict):
            return {**value, UNTRUSTED: True}
        return value

    @property
    def privacy(self) -> Privacy:
        return Privacy(self.run.private)

    @property
    def result_names(self) -> list[str]:
        """The state entries that this step's result may be kept under."""
        node_id = self.spec.node
        if not node_id:
            return ["delegation_loop" if self.kind is kinds.MANAGER else self.spec.name]
        if node_id in self.workflow.agents:
            return [node_id, self.workflow.agents[node_id].id]
        return [node_id]

    @property
    def context_budget(self) -> ContextBudget:
        """How much of the state goes into the step's prompt."""
        if self.kind is kinds.ADDED and "results" in self.spec.input:
            return _CLIPPED
        section = self.workflow.loop or self.workflow.manifest.orchestration
        return section.context_budget

    # Its journal.

    def call_id(self, *identity: Any) -> str:
        return self.journal.call_id(*identity)

    def prompt_identity(self, system: str, user: str) -> list[str]:
        """What tells one conversation of the step from another, for `call_id`.

        A workflow's own code may ask for several answers in any order, so those are known by their prompts.
        """
        return [system, user] if self.code_call else []

    def recorded(self, call_id: str) -> Json | None:
        record = self.journal.records.get(call_id)
        if record is None:
            return self.format1.get(call_id)
        return record

    def record(self, call_id: str, record: Mapping[str, object], event: Draft | None = None) -> Json:
        """Journal a value, and give the record that stands, which is an earlier one if there is one.

        An event carries with it the changes to files that no earlier event has told of.
        """
        blobs = None
        changes = self._unrecorded_files() if event else {}
        if event and changes:
            event = Draft(event.kind, {**event.data, "files": changes})
            blobs = self.files.take_unsaved()
            self._recorded_files.update(changes)
        records = self.journal.records
        records[call_id] = self.store.record(call_id, self.tagged(record), event, blobs)
        return records[call_id]

    def tagged(self, record: Mapping[str, object]) -> Json:
        """The record, with a note of the call by the step's own code that it belongs to."""
        return {"code_call": self.code_call, **record} if self.code_call else dict(record)

    def pinned(self, name: str, read: Callable[[], T]) -> T:
        """Read a value that may change, and give every replay the value that was read the first time."""
        call_id = self.call_id("pinned", name)
        record = self.recorded(call_id) or self.record(call_id, {"value": read()})
        value: T = record["value"]
        return value

    def pinned_text(self, name: str, text: str) -> str:
        """Pin text that may hold a secret. The secret is not stored, and a replay takes it from `text`."""
        stored = self.pinned(name, lambda: str(self.redact(text)))
        return text if could_be_masked(text, stored) else stored

    def artifact(self, name: str) -> str:
        """This run's text of an artifact, for a prompt that is about to show it."""
        self.artifacts_used.add(name)
        return text_of(self.run.prompts, name)

    def warn(self, message: str) -> None:
        """Add a warning to those that the step will settle with, unless it is among them."""
        if message not in self.warnings:
            self.warnings.append(message)

    def warn_for_good(self, message: str) -> None:
        """Warn of something that a replay would not come across again, since it is answered from the journal."""
        if message not in self.warnings:
            self.warnings.append(message)
            shown = encodable(self.redact(message))
            self.warn_at_once(f"warning.{digest_of(shown)}", shown)

    def masked(self, value: Any, place: str) -> Any:
        """The value without secrets. If it held one, a warning of the run names the place."""
        if self.secrets.are_in(value):
            self.warn_for_good(masked_in(f"{place} of {self.spec.name}"))
        return self.secrets.redact(value)

    def warn_at_once(self, name: str, message: str) -> None:
        """Warn without waiting for the step to settle. Each name warns once."""
        event = Draft(Kind.RUN_WARNING, RunWarning(message=message))
        self.store.record(f"{self.lease.step}|{name}", {}, event)

    @cached_property
    def printouts(self) -> Printouts:
        return Printouts(self.store, self.settings.limits, self.redact)

    @cached_property
    def transcript(self) -> Transcript:
        # Our own `redact` would make a cycle, which keeps the attempt in memory until garbage is collected.
        return Transcript(self.journal.records, self.known_secrets.redact)

    # Its waits.

    def check_may_continue(self) -> None:
        """Raise if the lease is lost or the step's time is up."""
        if self.interrupt.fired:
            raise LeaseGone
        if self.clock.seconds_left <= 0:
            raise self.clock.timed_out()

    @property
    def keeps_slot(self) -> bool:
        return bool(self.slot_keepers)

    @property
    def waits_in_place(self) -> bool:
        """Whether the step keeps its slot through any wait for a provider or a throttle."""
        return self.diverged or self.keeps_slot or self.runs_a_library

    @property
    def budget_wait(self) -> BudgetWait:
        """How the step waits for budget that others have reserved."""
        if self.keeps_slot:
            return "never_parks"
        return "stays" if self.runs_a_library else "parks"

    @contextmanager
    def letting_others_work(self) -> Iterator[None]:
        """Lend the baton for a block that only waits."""
        code_call = self.code_call
        try:
            with self.baton.lent():
                yield
        finally:
            self.code_call = code_call

    @contextmanager
    def at_the_door(self) -> Iterator[None]:
        """Be the one thread that may ask to be admitted."""
        if not self._door.acquire(blocking=False):
            with self.letting_others_work():
                self._door.acquire()
        try:
            yield
        finally:
            self._door.release()

    def idle(self, seconds: float) -> None:
        with self.letting_others_work():
            time.sleep(seconds)

    def stay(self) -> None:
        """Spend a moment of a wait in place, off the step's clock."""
        # The clock goes on while other calls of the step are at work.
        with nullcontext() if self.calls_in_flight else self.clock.paused():
            self.idle(_POLL_SECONDS)
        self.check_may_continue()
        self.move_if_draining()

    def move_if_draining(self) -> None:
        """Hand the step to another worker if this one is shutting down."""
        if self.draining.is_set() and not self.keeps_slot and not self.calls_in_flight:
            self.store.park(0, Reason.SHUTDOWN, "Its worker is shutting down.")

    def wait_for(self, wait: Wait) -> Woken:
        """Park the step until a wakeup. It then gets {"payload": ...}, or {} if the deadline came first."""
        return self._wait(self.call_id("wait", wait.name), wait)

    def wait_in_call(self, call_id: str, wait: Wait) -> Woken:
        """Wait inside a tool call. A replay skips the tools that have finished, so their waits cannot be numbered."""
        return self._wait(f"{call_id}|wait", wait)

    def _wait(self, call_id: str, wait: Wait) -> Woken:
        self.record_files()
        if self.code_call:
            # This record lets a replay notice if the step's own code never comes back to the wait.
            marker_id = f"{self.code_call['id']}|waits"
            if not self.recorded(marker_id):
                self.record(marker_id, {"waits": True})
        while self.keeps_slot:
            woken = self.store.poll_wakeup(call_id, wait)
            if woken is not None:
                return woken
            self.check_may_continue()
            self.idle(_POLL_SECONDS)
        with self.at_the_door():
            while self.calls_in_flight:  # Parking would lose replies that are being paid for.
                self.stay()
            return self.store.take_wakeup(call_id, wait)

    # Its files.

    @cached_property
    def files(self) -> Workspace:
        _, spilled_state = prompts.context_block(self.state, self.context_budget)
        backing = Backing(
            self.store.blob, lambda: self.scratch / "files", self.secrets.redact, self.warnings.append
        )
        beneath = {**self.workflow.bundle.files, **spilled_state}
        return Workspace(beneath, self.given_files, backing, self.settings.limits)

    def record_files(self) -> None:
        """Write to the log any changes to files that it does not hold yet."""
        if changes := self._unrecorded_files():
            call_id = self.call_id("files", self.lease.token, changes)
            self.record(call_id, {}, Draft(Kind.FILES_CHANGED, {}))

    def replay_files(self, stored: FileChanges) -> None:
        """Apply the changes to files that a recorded call made."""
        changes = read_changes(stored)
        self.files.replay(changes)
        self._recorded_files.update(changes)

    def _unrecorded_files(self) -> dict[str, FileRef | None]:
        if "files" not in vars(self):  # The step has not touched its files.
            return {}
        return dict(sorted(self.files.changes.items() - self._recorded_files.items()))

    @cached_property
    def scratch(self) -> Path:
        return self.resources.enter_context(scratch_folder(self.settings.scratch_dir))

    @cached_property
    def code_folder(self) -> Path:
        """The workflow as it was submitted. Trusted code is imported from here, where no model can write."""
        folder = self.scratch / "code"
        run_folders = ("workspace", "output")
        importable = self.workflow.bundle.importable_files
        code = {path: data for path, data in importable.items() if path.partition("/")[0] not in run_folders}
        write_files(folder, code)
        for name in run_folders:  # Some code finds these from its own __file__.
            (folder / name).symlink_to(self.scratch / "files" / name)
        return folder

    # Its secrets.

    @cached_property
    def secrets(self) -> Secrets:
        secrets, problem = self._loaded_secrets
        if problem:
            raise failure(Reason.LOAD_ERROR, problem)
        return secrets

    @property
    def has_secrets(self) -> bool:
        """Whether anything that could have handled a secret has run."""
        return "secrets" in vars(self)

    def redact(self, value: Any) -> Any:
        """Mask the secrets in a value to be stored. Unlike `secrets`, this does not fail on a broken file of them."""
        return self.known_secrets.redact(value)

    @property
    def known_secrets(self) -> Secrets:
        """The secrets, less those of a file that cannot be read."""
        secrets, _ = self._loaded_secrets
        return secrets

    @cached_property
    def _loaded_secrets(self) -> tuple[Secrets, str | None]:
        keys = key_variables(self.settings)
        try:
            return Secrets(_secret_files(self.settings, self.run.folder), self.settings.limits, keys), None
        except InvalidInput as error:
            return Secrets([], self.settings.limits, keys), str(error)


def _secret_files(settings: Settings, workflow_folder: str | None) -> list[Path]:
    files = []
    # An embedded worker is on the submitter's own machine, so it also looks where AWP keeps secrets.
    if settings.embedded:
        usual = [Path.home() / ".awp/.env"]
        if workflow_folder:
            usual += [Path(workflow_folder, name) for name in (".env", "secrets.yml", "secrets.yaml")]
        files = [path for path in usual if path.is_file()]
    if settings.secrets_file:
        files.append(settings.secrets_file)
    return files
