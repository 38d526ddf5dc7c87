import base64
import hmac
import json
import os
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import Queue
from types import SimpleNamespace

import pytest

from awp_celery.fleet.duties.webhooks import Courier
from awp_celery.settings import Settings
from tests.llm.support import drip_headers, serving
from tests.support.fleet import Fleet
from tests.support.folders import graph_files
from tests.support.processes import until

KEY = b"a key that only tests use"
SETTINGS = {
    "AWP_WEBHOOK__SECRET": f"whsec_{base64.b64encode(KEY).decode()}",
    "AWP_WEBHOOK__RETRY_SECONDS": "0.01",
    "AWP_WEBHOOK__TIMEOUT_SECONDS": "2",
    "AWP_REPAIR_SECONDS": "1",
}
ONE = graph_files({"only": []})


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.posts.put((self.path, self.headers, self.rfile.read(int(self.headers["content-length"]))))
        if status := self.server.answers.get(timeout=60):
            self.send_response(status)
            self.send_header("location", "/elsewhere")
            self.end_headers()


@pytest.fixture
def receiver():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.posts, server.answers, server.url = (
            Queue(),
            Queue(),
            f"http://127.0.0.1:{server.server_port}/hook",
        )
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def verified(receiver, event_type="run.ended"):
    path, headers, body = receiver.posts.get(timeout=60)
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    assert (
        headers["webhook-signature"] == f"v1,{base64.b64encode(hmac.digest(KEY, signed, 'sha256')).decode()}"
    )
    assert (path, json.loads(body)["type"]) == ("/hook", event_type)
    return headers["webhook-id"], json.loads(body)["data"]


def state_once(fleet, handle, words):
    store = fleet.client._link.store
    return until(lambda: words in (state := store.webhooks.state(handle.run_id) or "") and state)


def test_each_ending_is_delivered_through_refusals_and_the_death_of_the_sender(tmp_path, receiver):
    with Fleet(tmp_path, **SETTINGS, AWP_WEBHOOK__ALLOWED_HOSTS="127.0.0.1") as fleet:
        handle = fleet.submit(ONE, webhook=receiver.url)
        handle.cancel()  # with no worker up
        worker = fleet.add_worker()
        tries = [verified(receiver)]
        worker.kill()
        for answer in (None, 500, 302, 204, 200):
            receiver.answers.put(answer)
        fleet.add_worker()
        tries += [verified(receiver) for _ in range(3)]
        state_once(fleet, handle, "Delivered")
        handle.retry()
        second_id, second = verified(receiver)

        told = {
            "run_id": handle.run_id,
            "workflow": "test-flow",
            "status": "cancelled",
            "reason": "cancelled",
        }
        assert tries == [(tries[0][0], told)] * 4
        assert (second_id != tries[0][0], second["status"], second["reason"]) == (True, "complete", None)
        assert receiver.url not in str(list(handle.events()))
        until(lambda: not fleet.server.redis.keys("awp:webhooks*"))


def test_a_private_address_is_not_called_and_tries_run_out(tmp_path, receiver):
    with Fleet(tmp_path, **SETTINGS, AWP_WEBHOOK__RETRIES="1") as fleet:
        fleet.add_worker()
        state = state_once(fleet, fleet.submit(ONE, webhook=receiver.url), "Given up after 2 tries")

        assert "webhook.allowed_hosts" in state
        assert receiver.posts.empty()


def test_nothing_is_sent_unsigned(fleet, receiver):
    state_once(fleet, fleet.submit(ONE, webhook=receiver.url), "AWP_WEBHOOK__SECRET")
    fleet.server.redis.delete("awp:webhooks", "awp:webhooks_due")

    assert receiver.posts.empty()


def test_each_wait_is_told_once_and_only_to_the_webhook_for_waits(tmp_path, receiver):
    gates = graph_files({name: {"type": "wait", "signal": "go"} for name in ("one", "two")})
    for answer in (500, 200, 200):
        receiver.answers.put(answer)
    with Fleet(tmp_path, **SETTINGS, AWP_WEBHOOK__ALLOWED_HOSTS="127.0.0.1") as fleet:
        fleet.add_worker()
        handle = fleet.submit(gates, wait_webhook=receiver.url)
        told = dict(verified(receiver, "run.waiting") for _ in range(3))
        handle.signal("go", 1)  # This wakes both, and one of them waits on.
        until(lambda: sorted(step.status for step in handle.status().steps) == ["complete", "waiting"])
        handle.signal("go", 2)
        handle.result(60)
        until(lambda: not fleet.server.redis.keys("awp:*webhooks*"))

        about = {
            "run_id": handle.run_id,
            "workflow": "test-flow",
            "kind": "signal",
            "signal": "go",
            "tool": None,
        }
        assert sorted(told.values(), key=lambda data: data["step"]) == [
            about | {"step": "one"},
            about | {"step": "two"},
        ]
        assert receiver.posts.empty()


@pytest.mark.slow
def test_a_tenants_hung_posts_hold_up_neither_another_tenant_nor_a_shutdown(tmp_path, receiver):
    patient = {"AWP_WEBHOOK__TIMEOUT_SECONDS": "600", "AWP_WEBHOOK__ALLOWED_HOSTS": "127.0.0.1"}
    with Fleet(tmp_path, **SETTINGS | patient) as fleet:
        worker = fleet.add_worker()
        folder = fleet.write(ONE)
        for _ in range(20):
            fleet.client.submit(folder, "Go", tenant="north", webhook=receiver.url).result(60)
        for _ in range(8):
            verified(receiver)

        other = fleet.submit(ONE, tenant="south", webhook=receiver.url)
        assert verified(receiver)[1]["run_id"] == other.run_id
        os.kill(worker.pid, signal.SIGTERM)
        until(lambda: worker.process.exit_code() is not None, "the shutdown", 20)

        for _ in range(30):
            receiver.answers.put(200)
        fleet.add_worker()
        assert len({verified(receiver)[0] for _ in range(12)}) == 12
        assert not fleet.server.redis.exists("awp:webhook_lines")


def problem_in_posting_to(url, timeout_seconds):
    webhook = {"secret": SETTINGS["AWP_WEBHOOK__SECRET"], "allowed_hosts": ["127.0.0.1"]}
    settings = Settings(webhook={**webhook, "timeout_seconds": timeout_seconds})
    notice = SimpleNamespace(
        id="n", url=url, run="r", workflow="w", ended_ms=0, status="complete", reason=None
    )
    return Courier(None, settings)._send(notice)


@pytest.mark.parametrize(
    "rest", [b"content-length: 2\r\n\r\n", b"content-length: 2\r\ncontent-encoding: gzip\r\n\r\nok"]
)
def test_a_notice_is_delivered_by_its_status_whatever_becomes_of_the_body(rest):
    with serving(b"HTTP/1.1 200 OK\r\n" + rest) as server:
        assert problem_in_posting_to(server.url, 10) is None


def test_a_receiver_that_drips_its_headers_is_left_at_the_timeout():
    with serving(drip_headers) as server:
        assert "did not finish within 0.2 s" in problem_in_posting_to(server.url, 0.2)
