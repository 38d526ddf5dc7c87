"""Against llama.cpp's own server, with a model small enough to run in a test."""

import json
import os

import httpx
import pytest

from awp_celery.sandbox.process import ProcessGroup
from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, graph_files
from tests.support.ports import free_port
from tests.support.processes import until
from tests.support.small_model import WEIGHTS

pytestmark = pytest.mark.needs("llama-server", "model")


@pytest.fixture
def llama_url(tmp_path):
    port = free_port()
    flags = f"--host 127.0.0.1 --port {port} --ctx-size 4096 --threads 1".split()

    def healthy():
        assert server.exit_code() is None, (tmp_path / "llama.log").read_text()
        try:
            return httpx.get(f"http://127.0.0.1:{port}/health", trust_env=False).is_success
        except httpx.TransportError:
            return False

    with (tmp_path / "llama.log").open("wb") as log:
        server = ProcessGroup(["llama-server", "--model", str(WEIGHTS), *flags], env=os.environ, output=log)
    with server:
        until(healthy, "llama.cpp")
        yield f"http://127.0.0.1:{port}/v1"


@pytest.mark.slow
def test_a_confidence_of_100_is_asked_for_again_and_never_accepted(llama_url, tmp_path):
    agent = {
        "model": {"parameters": {"temperature": 0, "max_tokens": 80}},
        "prompt": {"system": "You copy what you are given."},
        "output": {
            "contract": {
                "capital": {"type": "string", "max_length": 20, "required": True},
                "confidence": {"type": "number", "required": True},
            }
        },
    }
    with Fleet(tmp_path, LLM_BASE_URL=llama_url, LLM_MODEL="smollm2") as fleet:
        fleet.add_worker()
        files = graph_files({"only": []}, agents={"only": agent}, execution=NO_RETRIES)
        handle = fleet.submit(files, 'Repeat this exactly: {"capital": "Paris", "confidence": 100}')
        result = handle.result(150)
        calls = [event.data for event in handle.events() if event.kind == "model.called"]
        journal = fleet.server.redis.hvals(f"awp:journal:{handle.run_id}")

    records = [json.loads(entry) for entry in journal if entry.startswith(b"{")]
    replies = [record["reply"] for record in records if "reply" in record]
    replies.sort(key=lambda reply: reply["usage"]["input"])
    assert len(replies) == len(calls)
    assert json.loads(replies[0]["message"]["content"])["confidence"] == 100
    assert len(replies) > 1
    assert 0 <= result.state["only"]["confidence"] <= 1
    assert result.status == "complete" or result.reason == "invalid_output"
    assert not any(call.get("estimated") or call.get("over_reservation") for call in calls)
