"""Calls tools directly, with no worker and no model."""

import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import count

import pytest

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.models.capabilities import Sandbox
from awp_celery.interrupt import Interrupt
from awp_celery.runlog.events import RunSpec
from awp_celery.settings import Settings
from awp_celery.steps.clock import StepClock
from awp_celery.store.step_store import StepStore
from awp_celery.tools import arithmetic, files, repo_fact, web
from awp_celery.tools.arguments import checked_arguments
from awp_celery.tools.errors import ToolError
from awp_celery.tools.memory import calls as memory
from awp_celery.tools.secrets import Secrets
from awp_celery.tools.types import Call, Scope
from awp_celery.tools.workspace import Backing, Workspace
from tests.support.folders import graph_files

_TOOLS = {tool.name: tool for family in (arithmetic, files, memory, repo_fact, web) for tool in family.TOOLS}
_ids = count()


def workflow_of(**options):
    """A workflow of the one node `a`. `options` are those of `graph_files`."""
    written = graph_files({"a": []}, **options)
    bundle = Bundle(
        {path: data if isinstance(data, bytes) else data.encode() for path, data in written.items()}
    )
    return load_workflow(bundle, Settings().limits)


class ToolBench:
    def __init__(self, workflow=None, *, store=None, lease=None, **settings):
        workflow, settings = workflow or workflow_of(), Settings(**settings)
        secrets = Secrets([], settings.limits)
        self.warnings = []
        self._store = store
        backing = Backing(None, None, secrets.redact, self.warnings.append)
        self.scope = Scope(
            run=RunSpec(workflow.name, workflow.bundle.digest, "task", "queue"),
            workflow=workflow,
            settings=settings,
            store=store and StepStore(store, lease, StepClock(60, 0)),
            caller="a",
            files=Workspace(workflow.bundle.files, {}, backing, settings.limits),
            sandbox=Sandbox(),
            secrets=secrets,
            interrupt=Interrupt(),
            warn=self.warnings.append,
            run_trusted=None,
            resources=ExitStack(),
            wait=None,
            agent=workflow.agents.get("a"),
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.scope.resources.close()

    def change_lease(self, **fields):
        self.scope.store = StepStore(self._store, replace(self.scope.lease, **fields), StepClock(60, 0))

    def call(self, tool, /, *, call_id=None, seconds=60, **arguments):
        """`tool` is a Tool, or the name of a built-in one."""
        tool = _TOOLS[tool] if isinstance(tool, str) else tool
        call = Call(self.scope, call_id or f"call-{next(_ids)}", time.monotonic() + seconds, {}, None)
        return tool.run(call, checked_arguments(tool, arguments))

    def error(self, tool, /, **arguments):
        with pytest.raises(ToolError) as raised:
            self.call(tool, **arguments)
        return raised.value
