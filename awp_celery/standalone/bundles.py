"""Makes a workflow of one agent: its own workflow, with that agent as the only node."""

from pathlib import Path
from typing import Any

import yaml

from awp_celery.definition.dialects.shared import respell_memory
from awp_celery.definition.files.bundle import MANIFEST_NAMES, Bundle, read_folder, read_tree
from awp_celery.definition.loading.agent_folder import AGENT_FILE_NAMES
from awp_celery.definition.loading.load import read_alone
from awp_celery.definition.syntax.document import plain
from awp_celery.definition.syntax.report import Source
from awp_celery.limits import Limits

Document = dict[str, Any]

_KEPT_OF_ORCHESTRATION = ("execution", "run_budget", "context_budget")
_NO_WORKFLOW = {
    "awp": "1.0.0",
    "workflow": {"name": "standalone", "version": "1.0.0", "description": "One agent."},
}
# An agent.py that makes one call for the script. Prompts leave out a state entry that starts with `_`.
_RELAY = b"""
from awp_celery.usercode.parent import line


class Agent:
    def run(self, task, state):
        name, arguments = state["_call"]
        value = line().call(name, **arguments)
        return {line().job["agent_id"]: value if name == "converse" else {"value": value, "confidence": 1}}
"""


def one_agent(name: str, agent_dir: Path, workflow_dir: Path, limits: Limits, relayed: str | None) -> Bundle:
    """With `relayed`, the node makes that one of `compat`'s calls. Without, it is the built-in agent."""
    has_manifest = any((workflow_dir / each).is_file() for each in MANIFEST_NAMES)
    around = dict(read_folder(workflow_dir, limits).files) if has_manifest else {}
    own = dict(read_tree(agent_dir, limits).files)
    manifest = _take(around, MANIFEST_NAMES, limits) or _NO_WORKFLOW
    own.pop("agent.py", None)  # the script has taken its place
    if relayed:
        agent = _for_relay(_take(own, AGENT_FILE_NAMES, limits), is_result=relayed == "converse")
        own |= {"agent.py": _RELAY, AGENT_FILE_NAMES[0]: _dumped(agent)}
    kept = {
        key: value
        for key, value in _section(manifest, "orchestration").items()
        if key in _KEPT_OF_ORCHESTRATION
    }
    orchestration = {**kept, "graph": [{"id": name, "agent": name}]}
    folder = f"agents/{name}/"
    return Bundle(
        {path: data for path, data in around.items() if not path.startswith(folder)}
        | {folder + path: data for path, data in own.items()}
        | {MANIFEST_NAMES[0]: _dumped({**manifest, "orchestration": orchestration})}
    )


def _for_relay(agent: Document, *, is_result: bool) -> Document:
    agent = _with(agent, "runtime", class_name="Agent")
    if is_result:
        return agent
    # A prompt or a tool's answer is not the agent's result, so it is neither checked nor logged.
    daily_log = _with(_section(agent, "memory"), "daily_log", auto_write=False)
    return _with({**agent, "memory": daily_log}, "output", validation={"mode": "none"})


def _take(files: dict[str, bytes], names: tuple[str, ...], limits: Limits) -> Document:
    found = [read_alone(files.pop(name), name, limits, _document) for name in names if name in files]
    return found[0] if found else {}


def _document(source: Source) -> Document:
    respell_memory(source)  # so that a key set here meets no other spelling of itself
    return dict(plain(source.root))


def _section(document: Document, key: str) -> Document:
    return found if isinstance(found := document.get(key), dict) else {}


def _with(document: Document, key: str, **values: Any) -> Document:
    return {**document, key: _section(document, key) | values}


def _dumped(document: Document) -> bytes:
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True).encode()
