"""The work as AWP folders."""

import json
from pathlib import Path
from typing import Any

from benchmarks.work import Work


def graph_folder(parent: Path, work: Work, *, code: str | None = None, share_agent: bool = True) -> Path:
    """Each node is shown its dependencies' results. The reference runtime needs a folder for each node."""
    nodes = [
        {
            "id": name,
            "agent": "step" if share_agent else name,
            "depends_on": parents,
            "share_input": {each: ["answer"] for each in parents},
        }
        for name, parents in work.graph().items()
    ]
    folder = workflow_folder(parent, work.name, {"graph": nodes, "execution": {"scheduler": "ready_queue"}})
    for name in {str(node["agent"]) for node in nodes}:
        agent = {
            "awp_agent": "1.0.0",
            "identity": {"id": name, "role": "step", "description": "One step."},
            "model": {"name": work.model},
            "prompt": {"system": "system.md"},
            "output": {"contract": {"answer": {"type": "string"}, "confidence": {"type": "number"}}},
        }
        (folder / "agents" / name).mkdir(parents=True)
        (folder / "agents" / name / "agent.awp.yaml").write_text(json.dumps(agent))
        (folder / "agents" / name / "system.md").write_text("Do the task.")
        if code:
            (folder / "agents" / name / "agent.py").write_text(code)
    return folder


def loop_folder(parent: Path, rounds: int) -> Path:
    loop = {
        "models": {"manager": f"wait-0-{rounds}", "worker": "wait-0"},
        "budget": {"max_loops": rounds + 1, "max_total_workers": 6 * rounds + 1},
        "termination": {"enabled": False},  # the scripted workers always say the same
    }
    return workflow_folder(parent, f"rounds-{rounds}", {"engine": "delegation_loop", "delegation_loop": loop})


def workflow_folder(parent: Path, name: str, orchestration: dict[str, Any]) -> Path:
    manifest = {
        "awp": "1.0.0",
        "workflow": {"name": name, "version": "1.0.0", "description": "A benchmark."},
        "orchestration": orchestration,
        "state": {"sharing": {"strategy": "isolated"}},
    }
    (parent / name).mkdir(parents=True)
    (parent / name / "workflow.awp.yaml").write_text(json.dumps(manifest))
    return parent / name
