"""How a worker is set up, asked for by remote control. It tells the names of its keys, never their values."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from awp_celery.llm.model_lookup import facts_of
from awp_celery.llm.named_models import doubts_about
from awp_celery.llm.providers import PROVIDERS
from awp_celery.llm.routing import key_variables, route
from awp_celery.llm.types import ModelError
from awp_celery.sandbox import isolation
from awp_celery.sandbox.cell import SandboxUnavailable
from awp_celery.settings import Settings

if TYPE_CHECKING:
    from celery import Celery

_COMMAND = "awp_setup"
_ANSWER_SECONDS = 10
# A local provider has no key, so only the variable for its address shows that it is set up.
_LOCAL_URL_VARIABLES = [provider.url_variable for provider in PROVIDERS.values() if provider.is_local]
_URL_VARIABLES = ("LLM_BASE_URL", *_LOCAL_URL_VARIABLES)


@dataclass(frozen=True, slots=True)
class Setup:
    """A worker's answer. Releases ask each other during an upgrade, so a field may only be added, with a default."""

    # The names of the variables for provider keys and model servers that are set.
    variables: list[str]
    # Why LLM_MODEL cannot be called, if it cannot.
    model_fault: str | None
    # The method of isolation, or None if there is a fault.
    sandbox: str | None
    # The fault's cause and remedy in one text, which is all that an earlier release sends or reads.
    sandbox_fault: str | None
    # A digest of each setting that all workers must agree on.
    shared: dict[str, str]
    sandbox_cause: str | None = None
    sandbox_remedy: str | None = None
    # The named endpoints that can be called, each with its address.
    endpoints: Sequence[str] = ()
    # Pairs of a cause and a remedy: about LLM_MODEL's end of service, and the settings `endpoints` and `models`.
    model_warnings: Sequence[Sequence[str]] = ()

    @property
    def sandbox_problem(self) -> tuple[str, str] | None:
        """The cause and the remedy of the sandbox's fault, or None if it has none."""
        if self.sandbox_cause:
            return self.sandbox_cause, self.sandbox_remedy or ""
        if not self.sandbox_fault:
            return None
        # This is from an earlier release, whose wording is known: its cause ends with a list in brackets.
        cause, _, remedy = self.sandbox_fault.rpartition("). ")
        return f"{cause}).", remedy


def own_setup(settings: Settings) -> Setup:
    """How this process is set up. The first call tries out the sandbox."""
    method = None
    fault = None
    try:
        method = isolation.choose(settings)
    except SandboxUnavailable as error:
        fault = error
    endpoints, endpoint_faults = _endpoints(settings)
    ending = doubts_about(os.environ.get("LLM_MODEL", ""), settings, datetime.now(UTC).date())
    return Setup(
        endpoints=endpoints,
        model_warnings=[*ending, *endpoint_faults, *_override_faults(settings)],
        variables=[name for name in (*key_variables(settings), *_URL_VARIABLES) if _is_set(name)],
        model_fault=_model_fault(settings),
        sandbox=method,
        sandbox_fault=str(fault) if fault else None,
        sandbox_cause=fault.cause if fault else None,
        sandbox_remedy=fault.remedy if fault else None,
        shared={
            "lease_seconds": _digest(float(settings.lease_seconds)),
            "model_limits": _digest(sorted(settings.model_limits.items())),
        },
    )


def _is_set(variable: str) -> bool:
    return bool(os.environ.get(variable, "").strip())


def _endpoints(settings: Settings) -> tuple[list[str], list[tuple[str, str]]]:
    """The endpoints that can be called, and the cause and the remedy for each that cannot."""
    usable = []
    faults = []
    for name in settings.endpoints:
        try:
            usable.append(f"{name} at {route(f'{name}/any', None, os.environ, settings).address}")
        except ModelError as error:
            faults.append((f"The endpoint {name} cannot be called.", error.message))
    return usable, faults


def _override_faults(settings: Settings) -> list[tuple[str, str]]:
    faults = []
    for name in settings.models:
        try:
            facts_of(name, settings.models)
        except ModelError as error:
            faults.append((f"Model {name!r} cannot be called.", error.message))
    return faults


def _model_fault(settings: Settings) -> str | None:
    if not _is_set("LLM_MODEL"):
        return None
    try:
        route("", None, os.environ, settings)
    except ModelError as error:
        return str(error)
    return None


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:8]


def answer_when_asked(settings: Settings) -> None:
    """Register the control command with which this worker answers `ask`."""
    from celery.worker.control import inspect_command

    inspect_command(name=_COMMAND, visible=False)(lambda _state: asdict(own_setup(settings)))


def ask(app: "Celery", names: Sequence[str]) -> dict[str, Setup]:
    """Ask these workers how they are set up, and give the answers by name. Those that do not answer are left out."""
    replies = app.control.broadcast(
        _COMMAND, destination=list(names), reply=True, limit=len(names), timeout=_ANSWER_SECONDS
    )
    setups = {}
    for reply in replies:
        for name, answer in reply.items():
            if setup := _read_answer(answer):
                setups[name] = setup
    return setups


def _read_answer(answer: Mapping[str, Any]) -> Setup | None:
    """The answer less any fields of a later release. This is None for the error of one that lacks the command."""
    known = {}
    for field in fields(Setup):
        if field.name in answer:
            known[field.name] = answer[field.name]
        elif field.default is MISSING:
            return None
    return Setup(**known)
