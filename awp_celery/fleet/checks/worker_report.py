"""How a worker is set up, asked for by remote control. It tells the names of its keys, never their values."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from awp_celery.llm.routing import KEY_VARIABLES, route
from awp_celery.llm.types import ModelError
from awp_celery.sandbox import isolation
from awp_celery.sandbox.cell import SandboxUnavailable
from awp_celery.settings import Settings

if TYPE_CHECKING:
    from celery import Celery

_COMMAND = "awp_setup"
_ANSWER_SECONDS = 10
_MODEL_VARIABLES = (*KEY_VARIABLES, "LLM_BASE_URL", "OLLAMA_BASE_URL")


@dataclass(frozen=True, slots=True)
class Setup:
    variables: list[str]  # those of the provider keys and servers that are set
    model_fault: str | None  # why LLM_MODEL cannot be called
    sandbox: str | None
    sandbox_fault: str | None
    shared: dict[str, str]  # a digest of each setting that all workers must agree on


def own_setup(settings: Settings) -> Setup:
    model_fault = sandbox = sandbox_fault = None
    try:
        if os.environ.get("LLM_MODEL", "").strip():
            route("", None, os.environ)
    except ModelError as error:
        model_fault = str(error)
    try:
        sandbox = isolation.choose(settings)
    except SandboxUnavailable as error:
        sandbox_fault = str(error)
    shared = {
        "lease_seconds": float(settings.lease_seconds),
        "model_limits": sorted(settings.model_limits.items()),
    }
    return Setup(
        variables=[name for name in _MODEL_VARIABLES if os.environ.get(name, "").strip()],
        model_fault=model_fault,
        sandbox=sandbox,
        sandbox_fault=sandbox_fault,
        shared={name: hashlib.sha256(repr(value).encode()).hexdigest()[:8] for name, value in shared.items()},
    )


def answer_when_asked(settings: Settings) -> None:
    from celery.worker.control import inspect_command

    inspect_command(name=_COMMAND, visible=False)(lambda _state: asdict(own_setup(settings)))


def ask(app: "Celery", names: Sequence[str]) -> dict[str, Setup]:
    """Those that do not answer are left out."""
    replies: list[dict[str, Any]] = app.control.broadcast(
        _COMMAND, destination=list(names), reply=True, limit=len(names), timeout=_ANSWER_SECONDS
    )
    fields = Setup.__dataclass_fields__.keys()
    return {
        name: Setup(**{field: told[field] for field in fields})
        for reply in replies
        for name, told in reply.items()
        if fields <= told.keys()  # another release may answer with an error
    }
