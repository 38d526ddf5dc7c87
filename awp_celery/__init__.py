"""Runs Agent Workflow Protocol folders on Celery and Redis.

The names below and `awp_celery.testing` are the public interface. Every other module is private.
They are imported on first use, so that child processes and `--help` start quickly.
"""

from importlib import import_module

TYPE_CHECKING = False  # importing `typing` costs more than the rest of this file
if TYPE_CHECKING:
    from awp_celery.async_client import AsyncClient, AsyncRunHandle
    from awp_celery.client import Client, RunHandle, WorkflowRunner
    from awp_celery.compat.inbox import Inbox, Message
    from awp_celery.compat.parent import ToolRefused
    from awp_celery.compat.team import NewNode, Team, TeamAnswer, TeamEvent
    from awp_celery.errors import AwpError, InvalidInput, NewerFormat, StoreUnavailable, UnknownRun
    from awp_celery.execution import Execution, ExecutionResult
    from awp_celery.fleet.mounting import mount
    from awp_celery.results import DeadLetter, RunEvent, RunResult, RunSummary, StepResult, Usage, Waiting

__all__ = [
    "AsyncClient",
    "AsyncRunHandle",
    "AwpError",
    "Client",
    "DeadLetter",
    "Execution",
    "ExecutionResult",
    "Inbox",
    "InvalidInput",
    "Message",
    "NewNode",
    "NewerFormat",
    "RunEvent",
    "RunHandle",
    "RunResult",
    "RunSummary",
    "StepResult",
    "StoreUnavailable",
    "Team",
    "TeamAnswer",
    "TeamEvent",
    "ToolRefused",
    "UnknownRun",
    "Usage",
    "Waiting",
    "WorkflowRunner",
    "mount",
]

# For agent.py, whose process must not pay for importing the client.
_IN_COMPAT = {
    "Inbox": "inbox",
    "Message": "inbox",
    "ToolRefused": "parent",
    **dict.fromkeys(("NewNode", "Team", "TeamAnswer", "TeamEvent"), "team"),
}


def __getattr__(name: str) -> object:
    if name == "app":  # for `celery -A awp_celery`
        return globals().setdefault("app", import_module("awp_celery.fleet.app").worker_app())
    if name == "mount":
        return import_module("awp_celery.fleet.mounting").mount
    if name in _IN_COMPAT:
        return getattr(import_module(f"awp_celery.compat.{_IN_COMPAT[name]}"), name)
    if name in __all__:
        for module in ("errors", "execution", "results", "client", "async_client"):
            if found := getattr(import_module(f"awp_celery.{module}"), name, None):
                return found
    raise AttributeError(f"module 'awp_celery' has no attribute {name!r}")
