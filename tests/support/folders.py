"""Writes workflow folders for tests."""

import re
import textwrap
from pathlib import Path

import yaml

EXAMPLES = Path(__file__).parents[2] / "examples"
OK = {"answer": "fine", "confidence": 0.9}
FLAWLESS = {"score": 0.9, "defects": []}
VALID = {"valid": True}
NO_RETRIES = {"error_handling": {"max_retries": 0}}
QUICK_RETRY = {"error_handling": {"max_retries": 1, "retry_delay": 0.05}}


def graph_files(nodes, *, agents=None, code=None, files=None, manifest=None, **orchestration):
    """`nodes` maps an id to its dependencies, or to its other keys. `agents` and `code` are by node id."""
    graph = [
        {"id": name, "agent": name, **(keys if isinstance(keys, dict) else {"depends_on": list(keys)})}
        for name, keys in nodes.items()
    ]
    written = _manifest({"graph": graph, **orchestration}, manifest)
    for node in graph:
        if node["agent"]:
            written |= agent_files(
                node["agent"], (agents or {}).get(node["agent"]), (code or {}).get(node["agent"])
            )
    return written | (files or {})


def loop_files(*, manager=None, code=None, files=None, manifest=None, execution=None, **loop):
    """`loop` holds keys of `delegation_loop`. With no `manager` or `code`, the built-in manager runs it.

    No model validates results unless `validation` is given.
    """
    written = {}
    loop.setdefault("validation", {"llm": {"enabled": False}})
    if manager is not None or code:
        loop["manager"] = "agents/manager"
        written = agent_files("manager", manager, code)
    orchestration = {"engine": "delegation_loop", "delegation_loop": loop, "execution": execution or {}}
    return _manifest(orchestration, manifest) | written | (files or {})


def agent_files(name, keys=None, code=None):
    agent = {
        "awp_agent": "1.0.0",
        "identity": {"id": name, "role": "tester", "description": "An agent in a test."},
        "prompt": {"system": f"You are the agent {name}. Do as the task says."},
        "output": {"contract": {"confidence": {"type": "number", "required": True}}},
    }
    files = {f"agents/{name}/agent.awp.yaml": yaml.safe_dump(agent | (keys or {}))}
    return files | ({f"agents/{name}/agent.py": textwrap.dedent(code)} if code else {})


def write(folder, files):
    for name, content in files.items():
        path = Path(folder) / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path(folder)


def asker(call):
    """Who made a call to the scripted model: a node's agent, a worker, "manager", "critic" or "validator"."""
    if reviewer := re.match(r"You are the (critic|validator)\b", call.system):
        return reviewer[1]
    if "## Decision Format" in call.system:
        return "manager"
    found = re.search(r"You are the (?:agent|worker) ([\w-]+)", call.system)
    return found[1] if found else None


def turn_of(call):
    return int(re.search(r"## Current Iteration\n(\d+)", call.prompt)[1])


def delegate(*names, **envelope):
    delegations = [
        {"worker_id": name, "instructions": f"Do the part named {name}.", **envelope} for name in names
    ]
    return {"decision": "delegate", "delegations": delegations}


def complete(**result):
    return {"decision": "complete", "final_result": result or {"answer": "all done"}, "confidence": 0.9}


def managed(*decisions, worker=OK, critic=FLAWLESS, validator=VALID):
    """A script: the manager gives these decisions by turn, repeating the last. The others may be functions."""

    def script(call):
        if asker(call) == "manager":
            return decisions[min(turn_of(call), len(decisions)) - 1]
        answer = {"critic": critic, "validator": validator}.get(asker(call), worker)
        return answer(call) if callable(answer) else answer

    return script


def _manifest(orchestration, more):
    about = {"name": "test-flow", "version": "1.0.0", "description": "A workflow in a test."}
    manifest = {"awp": "1.0.0", "workflow": about, "orchestration": orchestration, **(more or {})}
    return {"workflow.awp.yaml": yaml.safe_dump(manifest, sort_keys=False)}
