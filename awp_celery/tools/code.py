"""code.execute: a block of Python in the sandbox, which in code mode can call the agent's other tools."""

import re

from awp_celery.json_object import Json
from awp_celery.tools.confined import contained, run_python
from awp_celery.tools.errors import ToolError
from awp_celery.tools.file_checks import warnings_about
from awp_celery.tools.types import Call, Tool, parameters

_FENCED = re.compile(r"\s*```\w*\n(.*)\n```\s*", re.DOTALL)


def _execute(call: Call, arguments: Json) -> Json:
    files, source = call.scope.files, arguments["code"]
    before = dict(files.changes)
    finished = run_python(
        call,
        fenced[1] if (fenced := _FENCED.fullmatch(source)) else source,
        seconds=arguments.get("timeout", call.scope.sandbox.timeout),
        with_sdk=bool(call.usable),
    )
    data: Json = {"stdout": finished.stdout, "stderr": finished.stderr, "returncode": finished.code}
    changed = [path for path, ref in files.changes.items() if ref and ref != before.get(path)]
    if warnings := warnings_about(files, changed):
        data["stdout"] = "\n".join([*filter(None, [finished.stdout.rstrip("\n")]), *warnings, ""])
    if finished.code:
        raise ToolError(408 if finished.timed_out else 500, finished.cause, data)
    return data if finished.value is None else data | {"result": finished.value}


TOOLS: tuple[Tool, ...] = (
    Tool(
        "code.execute",
        "Run Python in a sandbox; print what you need to see. Inputs are in workspace/inputs/, and "
        "deliverables go in output/. Files are kept between calls, variables are not.",
        parameters(
            ["code"],
            code={"type": "string"},
            timeout={"type": "number", "exclusiveMinimum": 0, "description": "seconds"},
        ),
        _execute,
        repeatable=lambda call, _: contained(call),
        seconds=120,
    ),
)
