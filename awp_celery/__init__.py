"""Runs Agent Workflow Protocol folders on Celery and Redis.

A run is a log of events in Redis. A pure engine reads the log and decides which steps come next. Each step is a
Celery task that claims a lease, does its work and writes its outcome to the log. Nothing else holds a run's state,
so any worker can take any run further.

    workflow               a workflow that is written in Python
    client, async_client   submit runs
    run_handle             reads and steers one run
    notices                logs what holds a run up, for a script that waits for it
    results, audit         what a caller is told about a run, derived from its log
    suite_history          the epochs of a suite, and the versions of its prompts

Read `client.py` first, and then the opening of `fleet`. docs/explanation/how-it-works.md describes every package.

The names below and `awp_celery.testing` are the public interface. Every other module is private. The names are
imported on first use, so that subprocesses and `--help` start quickly.
"""

from importlib import import_module

TYPE_CHECKING = False  # Importing `typing` costs more than the rest of this file.
if TYPE_CHECKING:
    from awp_celery.async_client import AsyncClient, AsyncRunHandle
    from awp_celery.authoring.parsing import parse_agent, parse_manifest, validate_workflow
    from awp_celery.client import Client, WorkflowRunner
    from awp_celery.errors import (
        AwpError,
        InvalidInput,
        NewerFormat,
        RunIdTaken,
        StoreUnavailable,
        UnknownRun,
    )
    from awp_celery.execution import Execution, ExecutionResult
    from awp_celery.fleet.celery_app.mounting import mount
    from awp_celery.results import DeadLetter, RunEvent, RunResult, RunSummary, StepResult, Usage, Waiting
    from awp_celery.run_handle import RunHandle
    from awp_celery.runlog.live import LiveText
    from awp_celery.runlog.loss import Loss
    from awp_celery.standalone.agent import StandaloneAgent
    from awp_celery.standalone.llm_client import LLMClient
    from awp_celery.usercode.inbox import Inbox, Message
    from awp_celery.usercode.once import OutcomeUnknown, once
    from awp_celery.usercode.parent import ToolRefused
    from awp_celery.usercode.team import NewNode, Team, TeamAnswer, TeamEvent
    from awp_celery.workflow import Node, Workflow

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
    "LLMClient",
    "LiveText",
    "Loss",
    "Message",
    "NewNode",
    "NewerFormat",
    "Node",
    "OutcomeUnknown",
    "RunEvent",
    "RunHandle",
    "RunIdTaken",
    "RunResult",
    "RunSummary",
    "StandaloneAgent",
    "StepResult",
    "StoreUnavailable",
    "Team",
    "TeamAnswer",
    "TeamEvent",
    "ToolRefused",
    "UnknownRun",
    "Usage",
    "Waiting",
    "Workflow",
    "WorkflowRunner",
    "mount",
    "once",
    "parse_agent",
    "parse_manifest",
    "validate_workflow",
]

# Where to find the names that must not pay for importing the client, as in the subprocess that runs agent.py.
_MODULES = {
    "Inbox": "usercode.inbox",
    "LiveText": "runlog.live",
    "Message": "usercode.inbox",
    "ToolRefused": "usercode.parent",
    **dict.fromkeys(("OutcomeUnknown", "once"), "usercode.once"),
    **dict.fromkeys(("NewNode", "Team", "TeamAnswer", "TeamEvent"), "usercode.team"),
    **dict.fromkeys(("parse_agent", "parse_manifest", "validate_workflow"), "authoring.parsing"),
    **dict.fromkeys(("Node", "Workflow"), "workflow"),
    "mount": "fleet.celery_app.mounting",
}
# In a workflow's own code these go through its worker, to be metered. In a script they stand alone.
_OUTSIDE_A_RUN = {"LLMClient": "standalone.llm_client", "StandaloneAgent": "standalone.agent"}


def __getattr__(name: str) -> object:
    if name == "app":  # `celery -A awp_celery` asks for this. It is kept, so that there is only one.
        app = import_module("awp_celery.fleet.celery_app.app").worker_app()
        return globals().setdefault("app", app)
    if name in _MODULES:
        return getattr(import_module(f"awp_celery.{_MODULES[name]}"), name)
    if name in _OUTSIDE_A_RUN:
        in_a_run = import_module("awp_celery.usercode.parent").is_connected()
        module = "usercode.classes" if in_a_run else _OUTSIDE_A_RUN[name]
        return getattr(import_module(f"awp_celery.{module}"), name)
    if name in __all__:
        # The lighter modules come first, so that a name costs no more than it must.
        for module in ("errors", "execution", "results", "client", "async_client"):
            if found := getattr(import_module(f"awp_celery.{module}"), name, None):
                return found
    raise AttributeError(f"module 'awp_celery' has no attribute {name!r}")
