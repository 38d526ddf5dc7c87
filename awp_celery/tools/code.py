"""The tool `code.execute`, which runs a block of Python in the sandbox.

In code mode the block can call the agent's other tools.
"""

import re

from awp_celery.json_object import Json
from awp_celery.tools.confined import contained, run_python
from awp_celery.tools.errors import ToolError
from awp_celery.tools.file_checks import warnings_about
from awp_celery.tools.types import Call, Tool, parameters

_FENCED = re.compile(r"\s*```\w*\n(.*)\n```\s*", re.DOTALL)


def _execute(call: Call, arguments: Json) -> Json:
    files = call.scope.files
    source = arguments["code"]
    if fenced := _FENCED.fullmatch(source):  # Models often wrap their code in a Markdown fence.
        source = fenced[1]
    seconds = arguments.get("timeout", call.scope.sandbox.timeout)
    before = dict(files.changes)
    finished = run_python(call, source, seconds=seconds, with_sdk=bool(call.usable))
    data: Json = {"stdout": finished.stdout, "stderr": finished.stderr, "returncode": finished.code}
    changed = [path for path, ref in files.changes.items() if ref and ref != before.get(path)]
    if warnings := warnings_about(files, changed):
        printed = finished.stdout.rstrip("\n")
        lines = [printed, *warnings] if printed else warnings
        data["stdout"] = "\n".join(lines) + "\n"
    if finished.code:
        status = 408 if finished.timed_out else 500
        raise ToolError(status, finished.cause, data)
    if finished.value is not None:
        data["result"] = finished.value
    return data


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
