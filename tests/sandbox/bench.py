"""Calls the sandbox's tools on a real workspace, with no run around them."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

from awp_celery.definition.models.capabilities import Sandbox
from awp_celery.interrupt import Interrupt
from awp_celery.settings import Settings
from awp_celery.tools.confined import run_python
from awp_celery.tools.secrets import Secrets
from awp_celery.tools.types import Call, Scope, ToolResult
from awp_celery.tools.workspace import Backing, Workspace


class Bench:
    def __init__(self, folder, *, files=None, sandbox=None, usable=(), workflow="flow", **settings):
        scratch = folder / "scratch"
        scratch.mkdir(parents=True, exist_ok=True)
        settings = Settings(scratch_dir=scratch, **settings).model_copy(update={"home": folder / "home"})
        self.warnings, self.used = [], []
        self.usable = {tool.name: tool for tool in usable}
        backing = Backing(None, lambda: Path(tempfile.mkdtemp(dir=scratch)), bytes, self.warnings.append)
        self.files = Workspace(files or {}, {}, backing, settings.limits)
        self.scope = Scope(
            run=None,
            workflow=SimpleNamespace(name=workflow),
            settings=settings,
            store=None,
            caller="agent",
            files=self.files,
            sandbox=Sandbox(**sandbox or {}),
            secrets=Secrets([], settings.limits),
            interrupt=Interrupt(),
            warn=self.warnings.append,
            run_trusted=None,
            resources=ExitStack(),
            wait=None,
        )

    def call(self):
        return Call(self.scope, "call", time.monotonic() + 100, self.usable, self._use)

    def python(self, source, seconds=60, **options):
        return run_python(self.call(), source, seconds=seconds, **options)

    def run(self, tool, **arguments):
        schemas = tool.parameters["properties"].items()
        defaults = {name: schema["default"] for name, schema in schemas if "default" in schema}
        return tool.run(self.call(), defaults | arguments)

    def _use(self, name, arguments):
        self.used.append((name, arguments))
        return ToolResult(self.run(self.usable[name], **arguments))
