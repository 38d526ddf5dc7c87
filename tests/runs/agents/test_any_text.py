"""However files were saved, a run is the same. Whatever text holds, it stays text."""

import json
import re
import sys
import unicodedata

import pytest

from awp_celery import InvalidInput
from awp_celery.testing import Answer
from tests.support.folders import NO_RETRIES, OK, complete, delegate, graph_files, loop_files, managed, write
from tests.support.processes import until

WORDS = "Café “Größe” €"
ODD = "$(touch made) `id` ; {task} {0} %s ${state.task} [/bold] [red] ../../up |*:\x1b[2J\x9b\r\n[FORGED] \u202e"
UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]")
CODE = f"""
import helper

class Agent:
    def run(self, task, state):
        return {{"own": {{"words": "{WORDS}", "more": helper.WORDS, "confidence": 1}}}}
"""


def test_a_run_is_the_same_however_its_files_were_saved(fleet):
    schema = {"properties": {"answer": {"description": WORDS}, "confidence": {"type": "number"}}}
    reader = {"capabilities": {"tools": {"enabled": True}}, "prompt": {"system": "rôle one.md"}}
    more = {
        "agents/reader/rôle one.md": f"{WORDS}\nRead.",
        "agents/reader/workflow/output_schema/output_schema.json": json.dumps(schema, ensure_ascii=False),
        "skills/style.md": f"{WORDS}\nBe brief.",
        "helper.py": f"WORDS = '{WORDS}'\n",
        "données/crème.csv": f"name\n{WORDS}\n",
    }
    files = graph_files(
        {"own": [], "reader": ["own"]}, agents={"reader": reader}, code={"own": CODE}, files=more
    )
    path = "workspace/inputs/crème.csv"
    calls = [
        ("file.write", {"path": path, "content": "é", "mode": "append"}),
        ("file.read", {"path": path}),
    ]
    seen = []
    for encoding, form in [("utf-8", "NFC"), ("utf-16", "NFD"), ("cp1252", "NFC")]:
        fleet.model.calls.clear()
        fleet.model.script = lambda call: OK if call.tool_results else Answer(tool_calls=calls)
        saved = {
            unicodedata.normalize(form, name): (
                text if encoding == "utf-8" else text.replace("\n", "\r\n")
            ).encode(encoding)
            for name, text in files.items()
        }
        folder = write(fleet.folder / f"mes flux é {encoding}", saved)
        given = folder / unicodedata.normalize(form, "données/crème.csv")
        result = fleet.client.submit(folder / "workflow.awp.yaml", "Go.", inputs=given).result(120)
        last = fleet.model.calls[-1]
        read = last.tool_results[-1]["data"]["content"]
        seen.append(
            (result.status, result.state["own"], last.system, re.sub(r"\d+ bytes", "", last.prompt), read)
        )

    assert seen[0][:2] == ("complete", {"words": WORDS, "more": WORDS, "confidence": 1})
    assert seen[0][-1] == f"name\n{WORDS}\né"
    assert seen[1:] == [seen[0]] * 2


def test_a_task_reaches_a_command_and_a_prompt_unchanged(fleet):
    echo = "import json, sys; print(json.dumps({'got': sys.argv[1], 'confidence': 1}))"
    agents = {
        "echo": {
            "executor": {"type": "cli", "max_tokens": 0, "command": [sys.executable, "-c", echo, "{prompt}"]}
        },
        "told": {"prompt": {"system": "Do <{{task}}> now."}},
    }
    result = fleet.run(graph_files({"echo": [], "told": []}, agents=agents), ODD)

    assert (result.status, result.files) == ("complete", ())
    assert ODD in result.state["echo"]["got"]
    assert f"<{ODD}>" in fleet.model.calls[0].system


def test_a_models_text_names_no_key_and_drives_no_terminal(fleet):
    said = f"{ODD}\0\ud800"
    worker = json.dumps({"summary": said, said: 1, "confidence": 0.97})
    decisions = (
        delegate(said),
        delegate("plain"),
        complete(answer=said),
        {"decision": "fail", "reason": said},
    )
    fleet.model.script = managed(*map(json.dumps, decisions), worker=worker)
    run = fleet.command("run", fleet.write(loop_files()), "-t", ODD, "--json")
    result = json.loads(run.stdout)
    shown = [run, fleet.command("events", result["run_id"])]

    assert result["state"]["task"] == ODD
    assert result["state"]["plain"]["summary"] == f"{ODD}\0\ufffd"
    assert [UNSAFE.findall(done.stdout + done.stderr) for done in shown] == [[], []]
    assert [
        key for key in fleet.server.redis.keys("awp:*") if re.search(rb"[^!-~]|touch made|\.\./", key)
    ] == []


def test_a_models_text_forges_no_log_record(fleet):
    code = "def handler(*, a=1):\n    return '''\x1b[2J\n[FORGED] record'''"
    made = {
        "name": "dynamic.odd",
        "description": "Odd.",
        "parameters": {"a": {"type": "integer"}},
        "code": code,
    }
    agents = {
        "a": {
            "capabilities": {"tools": {"enabled": True}, "codemode": {"enabled": True, "tool_creation": True}}
        }
    }
    dynamic = {"dynamic_tools": {"enabled": True, "code_review": True, "dry_run": False}}
    fleet.model.script = {**OK, "tools_created": [made]}
    fleet.run(graph_files({"a": []}, agents=agents, manifest=dynamic))
    log = until(lambda: "".join(worker.log for worker in fleet.workers if "FORGED" in worker.log))

    assert "\\u001b[2J\n  [FORGED]" in log


def test_a_result_of_own_code_that_is_too_deep_is_refused_by_name(fleet):
    code = (
        "import json\nclass Agent:\n    def run(self, *_):\n        return json.loads('[' * 900 + ']' * 900)"
    )
    (step,) = fleet.run(graph_files({"a": []}, code={"a": code}, execution=NO_RETRIES)).steps

    assert step.reason == "invalid_output"
    assert "limits.yaml_depth" in step.message


def test_text_in_an_unknown_code_page_is_not_garbled_silently(fleet, tmp_path):
    file = write(tmp_path, {"task.txt": "Go.\nПривет".encode("cp1251")}) / "task.txt"
    files = graph_files({"a": []}, agents={"a": {"capabilities": {"tools": {"enabled": True}}}})
    fleet.model.script = [Answer(tool_calls=[("file.read", {"path": "task.txt"})]), OK]
    fleet.run(files, inputs=file)
    refused = fleet.command("submit", fleet.write(files), "--task-file", file)

    assert "Line 2 seems garbled" in fleet.model.calls[-1].tool_results[0]["data"]["warning"]
    assert (refused.returncode, f"{file}:2:" in refused.stderr) == (2, True)


@pytest.mark.parametrize("run_id", ["a b", "a|b", "../a", "a\n", "a*", "{a}", "\ud800", "-a"])
def test_an_id_that_is_not_plain_is_refused(fleet, run_id):
    with pytest.raises(InvalidInput, match="cannot be a run id"):
        fleet.submit(graph_files({"a": []}), run_id=run_id)
    with pytest.raises(InvalidInput):
        fleet.client.get(run_id).status()
