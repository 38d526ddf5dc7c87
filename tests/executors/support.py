"""A fleet that has every executor: a bridge on loopback, and a package with an entry point."""

import json
import os
import sys
import threading
import uuid
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from awp_celery.testing import Answer
from tests.executors.sample_agent import act
from tests.faults.support import SHORT, graph
from tests.support.fleet import Fleet
from tests.support.folders import write

HERE = Path(__file__).parent
CEILING = 5000
TOKEN = "the-bridges-own-token"
SECRET = "a-declared-secret-value"
_COMMAND = {"command": ["python", "{agent_dir}/main.py"]}
_OWN_KEYS = {"cli": _COMMAND, "sandbox": _COMMAND, "bridge": {"bridge": "sample"}, "third_party": {}}
KINDS = ("router", *_OWN_KEYS)


class _Bridge(BaseHTTPRequestHandler):
    def do_POST(self):
        body, server = json.loads(self.rfile.read(int(self.headers["content-length"]))), self.server
        assert self.headers["idempotency-key"] == body["key"]
        status, reply = 200, {}
        if self.headers["authorization"] != f"Bearer {TOKEN}":
            status, reply = 401, {"error": "Who are you?"}
        elif self.path == "/cancel":
            server.cancelled.add(body["attempt"])
        elif body["options"].get("hang_up"):
            return
        else:
            server.requests.append(body)
            reply["output"], reply["usage"] = act(
                body["prompt"],
                body["max_tokens"],
                server.folder,
                lambda: server.closed or body["attempt"] in server.cancelled,
            )
        with suppress(ConnectionError):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_):
        pass


class ExecutorFleet(Fleet):
    def __init__(self, folder):
        self.bridge = bridge = ThreadingHTTPServer(("127.0.0.1", 0), _Bridge)
        bridge.folder, bridge.requests, bridge.cancelled, bridge.closed = folder, [], set(), False
        threading.Thread(target=bridge.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{bridge.server_port}"
        package = {
            "sample_agent.py": (HERE / "sample_agent.py").read_text(),
            "sample-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: sample\nVersion: 1.0\n",
            "sample-1.0.dist-info/entry_points.txt": "[awp_celery.executors]\nthird_party = sample_agent:execute\n",
        }
        self.gates = write(folder / "gates", {"open": ""})
        super().__init__(
            folder,
            **SHORT,
            PATH=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),  # `python` is ours
            PYTHONPATH=os.pathsep.join(map(str, [HERE.parents[1], write(folder / "site", package)])),
            AWP_BRIDGES=json.dumps({"sample": {"url": url, "token": TOKEN}, "tokenless": {"url": url}}),
            AWP_SANDBOX_READABLE=str(self.gates),
            DECLARED=SECRET,
            UNDECLARED="stays with the worker",
        )

    def __exit__(self, *error):
        self.bridge.closed = True
        self.bridge.shutdown()
        self.bridge.server_close()
        super().__exit__(*error)

    def as_model(self, call):
        answer, usage = act(call.text, call.max_tokens, self.folder, lambda: call.abandoned)
        return Answer(answer, usage=bool(usage))

    def ask(self, what, files):
        """Gives the run's handle. Its id is in the task, and marks what the agent leaves behind."""
        name = uuid.uuid4().hex
        return self.submit(files, f"Do: {what} {name} {self.gates / name}", run_id=name)

    def began(self, handle):
        return any(f"{handle.run_id}.began" in names for _, _, names in os.walk(self.folder))


def agent_keys(kind, **executor):
    if kind == "router":
        return {"model": {"parameters": {"max_tokens": CEILING}}}
    return {"executor": {"type": kind, "max_tokens": CEILING, **_OWN_KEYS.get(kind, {}), **executor}}


def one_agent(kind, executor=None, *, node=None, keys=None, script="sample_agent.py", **orchestration):
    return graph(
        {"only": node or {}},
        agents={"only": agent_keys(kind, **executor or {}) | (keys or {})},
        files={"agents/only/main.py": (HERE / script).read_text()},
        **orchestration,
    )


def charges(handle):
    return [event.data for event in handle.events() if event.kind == "model.called"]
