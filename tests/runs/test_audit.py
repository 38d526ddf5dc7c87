import hashlib
import json

import pytest
from typer.testing import CliRunner

from awp_celery import InvalidInput
from awp_celery.audit import broken_link
from awp_celery.cli.app import app
from awp_celery.testing import Answer
from tests.support.fleet import wait_for_event
from tests.support.folders import OK, graph_files

TOOLS = {"capabilities": {"tools": {"enabled": True, "allowed": ["file.write"]}}}


def audited(**keys):
    return {"observability": {"audit": {"enabled": True, **keys}}}


def digest(entry):
    rest = {name: value for name, value in entry.items() if name != "hash"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


def test_the_trail_covers_child_runs_tools_denials_and_approvals_and_only_grows(fleet):
    calls = [
        ("file_write", {"path": "output/a.txt", "content": "A"}),
        ("file_read", {"path": "output/a.txt"}),
    ]
    fleet.model.script = lambda call: OK if call.tool_results else Answer(tool_calls=calls)
    inner = {
        f"inner/{name}": text for name, text in graph_files({"deep": []}, agents={"deep": TOOLS}).items()
    }
    manifest = {**audited(), "security": {"approval": {"tools": ["file.write"]}}}
    handle = fleet.submit(
        graph_files({"child": {"agent": "", "subworkflow": "inner"}}, files=inner, manifest=manifest)
    )
    wait_for_event(handle, "step.waiting", suspends=True)
    early = handle.audit()
    handle.signal(handle.status().waiting[0].signal)
    (child,) = handle.result(120).steps[0].child_runs
    entries = handle.audit()
    kinds = [entry["event_type"] for entry in entries]

    assert entries[: len(early)] == early
    assert [entry["hash"] for entry in entries] == [digest(entry) for entry in entries]
    assert [entry["prev_hash"] for entry in entries] == ["0" * 64, *(entry["hash"] for entry in entries[:-1])]
    assert list(entries[0]) == ["seq", "timestamp", "event_type", "agent_id", "details", "prev_hash", "hash"]
    assert [kind for kind in kinds if kind.startswith(("tool.", "approval.", "workflow."))] == [
        *["workflow.start"] * 2,
        *["approval.requested", "approval.granted", "tool.start", "tool.call", "tool.denied"],
        *["workflow.complete"] * 2,
    ]
    denied = entries[kinds.index("tool.denied")]
    assert (denied["agent_id"], denied["details"]["run_id"]) == ("deep", child)
    assert not any(entry["details"].keys() & {"task", "arguments", "output"} for entry in entries)
    assert "Entry 2" in broken_link([entries[0], *entries[2:]])
    assert "Entry 2" in broken_link([entries[0], {**entries[1], "agent_id": "other"}])


def test_what_is_included_is_chosen(fleet):
    manifest = audited(
        include_events=["workflow", "agent.complete"], include_inputs=True, include_outputs=True
    )
    handle = fleet.submit(graph_files({"only": []}, manifest=manifest))
    handle.result(120)
    start, done, _ = handle.audit()

    assert (start["details"]["task"], done["details"]["output"]) == ("Do the test task", OK)
    with pytest.raises(InvalidInput, match="no audit trail"):
        fleet.submit(graph_files({"only": []})).audit()


def test_run_saves_the_trail_and_audit_verifies_it(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("AWP_REDIS_URL", fleet.server.url)
    folder = fleet.write(graph_files({"only": []}, manifest=audited()))
    ran = fleet.command("run", folder, "-t", "Go", "--id", "audited", "-o", tmp_path)
    saved = tmp_path / "data/audit/audited.jsonl"
    *lines, last = saved.read_text().splitlines(keepends=True)
    forged = {**json.loads(last), "agent_id": "other"}

    def audit(*flags):
        return CliRunner().invoke(app, ["audit", "audited", *flags])

    def verified(*content):
        saved.write_text("".join(content))
        return audit("--verify", str(saved)).exit_code

    assert f"head {json.loads(last)['hash']}" in ran.stderr
    assert audit().stdout == saved.read_text()
    assert verified(*lines, last) == 0
    assert verified(*lines) == 3
    assert verified(*lines, "not JSON") == 1
    assert verified(*lines, json.dumps({**forged, "hash": digest(forged)})) == 1
