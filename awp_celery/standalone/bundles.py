"""Builds the workflow that runs one agent for a script. It is the agent's own workflow, with that as its only node."""

from pathlib import Path
from typing import Any

import yaml

from awp_celery.definition.dialects.shared import respell_memory
from awp_celery.definition.files.agent_folder import AGENT_FILE_NAMES
from awp_celery.definition.files.bundle import MANIFEST_NAMES, Bundle, read_folder, read_tree
from awp_celery.definition.loading.load import read_alone
from awp_celery.definition.syntax.document import plain
from awp_celery.definition.syntax.report import Source
from awp_celery.limits import Limits

# The content of a manifest or an agent's file, as plain values.
Document = dict[str, Any]

_KEPT_OF_ORCHESTRATION = ("execution", "run_budget", "context_budget")
# The manifest of an agent that lies in no workflow.
_NO_WORKFLOW = {
    "awp": "1.0.0",
    "workflow": {"name": "standalone", "version": "1.0.0", "description": "One agent."},
}
# An agent.py that makes one call for the script. The call is in the state entry `_call`, which no prompt shows,
# because its name starts with `_`.
_RELAY = b"""
from awp_celery.usercode.parent import line


class Agent:
    def run(self, task, state):
        name, arguments = state["_call"]
        value = line().call(name, **arguments)
        return {line().job["agent_id"]: value if name == "converse" else {"value": value, "confidence": 1}}
"""


def has_manifest(folder: Path) -> bool:
    return any((folder / name).is_file() for name in MANIFEST_NAMES)


def one_agent(name: str, agent_dir: Path, workflow_dir: Path, limits: Limits, relayed: str | None) -> Bundle:
    """A bundle whose one node is this agent.

    With `relayed`, the node calls the `AgentService` of that name and returns its value. Without, the node is the
    built-in agent.
    """
    workflow_files = dict(read_folder(workflow_dir, limits).files) if has_manifest(workflow_dir) else {}
    agent_files = dict(read_tree(agent_dir, limits).files)
    manifest = _take(workflow_files, MANIFEST_NAMES, limits) or _NO_WORKFLOW
    agent_files.pop("agent.py", None)  # The script has taken its place.
    if relayed:
        agent = _take(agent_files, AGENT_FILE_NAMES, limits)
        agent_files["agent.py"] = _RELAY
        agent_files[AGENT_FILE_NAMES[0]] = _dumped(_for_relay(agent, is_result=relayed == "converse"))

    folder = f"agents/{name}/"
    files = {path: data for path, data in workflow_files.items() if not path.startswith(folder)}
    files |= {folder + path: data for path, data in agent_files.items()}
    files[MANIFEST_NAMES[0]] = _dumped(_with_one_node(manifest, name))
    return Bundle(files)


def _with_one_node(manifest: Document, name: str) -> Document:
    """The manifest with a graph of just this agent. Of its own orchestration, only the limits and budgets stay."""
    orchestration = _section(manifest, "orchestration")
    kept = {key: value for key, value in orchestration.items() if key in _KEPT_OF_ORCHESTRATION}
    return {**manifest, "orchestration": {**kept, "graph": [{"id": name, "agent": name}]}}


def _for_relay(agent: Document, *, is_result: bool) -> Document:
    """An agent's file, changed to run the relay. `is_result` says whether the call gives the agent's own result."""
    agent = _with(agent, "runtime", class_name="Agent")
    if is_result:
        return agent
    # A prompt or a tool's answer is not the agent's result, so it is neither checked nor logged.
    memory = _with(_section(agent, "memory"), "daily_log", auto_write=False)
    return _with({**agent, "memory": memory}, "output", validation={"mode": "none"})


def _take(files: dict[str, bytes], names: tuple[str, ...], limits: Limits) -> Document:
    """Remove every file with one of these names, and give the content of the first, or {} if there is none."""
    found = []
    for name in names:
        if name in files:
            found.append(read_alone(files.pop(name), name, limits, _document))
    return found[0] if found else {}


def _document(source: Source) -> Document:
    # The memory section gets its one spelling first, so that a key set here meets no other spelling of itself.
    respell_memory(source)
    return dict(plain(source.root))


def _section(document: Document, key: str) -> Document:
    """The mapping under a key, or {} if the key is missing or holds something else."""
    found = document.get(key)
    return found if isinstance(found, dict) else {}


def _with(document: Document, key: str, **values: Any) -> Document:
    """A copy of the document with these values set in the section under `key`."""
    return {**document, key: _section(document, key) | values}


def _dumped(document: Document) -> bytes:
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True).encode()
