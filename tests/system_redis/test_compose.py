"""docker-compose.yml's own commands, settings and health checks, as local processes. No image is built."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import redis
import yaml

from awp_celery.sandbox.process import ProcessGroup
from awp_celery.testing import ScriptedModel
from tests.support.folders import OK, graph_files, write
from tests.support.ports import free_port
from tests.support.processes import until

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
SECRETS = {
    "REDIS_PASSWORD": "for-redis",
    "AWP_API_TOKEN": "for-the-api-" * 3,
    "FLOWER_BASIC_AUTH": "ann:for-flower",
}


class Stack(ExitStack):
    """Stands in for the engine: it fills in variables, and moves mounts, host names and ports to this machine."""

    def __init__(self, folder, shell):
        super().__init__()
        self.folder, self.shell = folder, shell
        self.ports = {inside: str(free_port()) for inside in ("6379", "8000", "5555")}
        self.processes = {}

    def local(self, service, text):
        text = re.sub(r"\b(6379|8000|5555)\b", lambda found: self.ports[found[0]], text)
        text = text.replace("0.0.0.0", "127.0.0.1").replace("@redis:", "@127.0.0.1:")
        for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
            text = text.replace(target, str(ROOT / source)) if source.startswith(".") else text
        return re.sub(r"\$\{(\w+)[^}]*\}", lambda found: self.shell[found[1]], text)

    def environment(self, service):
        given = {
            name: self.shell.get(name) if value is None else self.local(service, value)
            for name, value in service["environment"].items()
        }
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        image = {"PATH": path, "HOME": str(self.folder), "PYTHONPATH": str(ROOT)}
        return image | {name: value for name, value in given.items() if value is not None}

    def up(self, name):
        service = SERVICES[name]
        for needed in service.get("depends_on", ()):
            self.wait_until_healthy(needed)
        argv = [self.local(service, part) for part in service["command"]]
        for _ in range(service.get("deploy", {}).get("replicas", 1)):
            with (self.folder / f"{name}.log").open("ab") as log:
                process = ProcessGroup(argv, env=self.environment(service), cwd=self.folder, output=log)
            self.processes.setdefault(name, []).append(self.enter_context(process))

    def execute(self, name, *argv):
        argv = [self.local(SERVICES[name], part) for part in argv]
        return subprocess.run(argv, env=self.environment(SERVICES[name]), capture_output=True, text=True)

    def healthy(self, name):
        form, *argv = SERVICES[name]["healthcheck"]["test"]
        return self.execute(name, *(["sh", "-c"] if form == "CMD-SHELL" else []), *argv).returncode == 0

    def wait_until_healthy(self, name):
        def passes():
            codes = {process.exit_code() for process in self.processes[name]}
            assert codes == {None}, (self.folder / f"{name}.log").read_text()
            return self.healthy(name)

        until(passes, f"{name} to be healthy", timeout=120)

    def http(self, port):
        return self.enter_context(
            httpx.Client(base_url=f"http://127.0.0.1:{self.ports[port]}", trust_env=False)
        )


@pytest.mark.slow
@pytest.mark.needs("redis-server", "redis-cli", "curl")
def test_the_services_start_pass_their_checks_and_complete_a_run(tmp_path):
    folder = write(tmp_path / "flow", graph_files({"left": [], "right": [], "after": ["left", "right"]}))
    with ScriptedModel(OK) as model, Stack(tmp_path, SECRETS | model.env) as stack:
        assert not any(map(stack.healthy, SERVICES))
        for name in SERVICES:
            stack.up(name)
        for name in SERVICES:
            stack.wait_until_healthy(name)
        workflow = stack.execute("api", "awp-celery", "deploy", str(folder)).stdout.strip()
        api, flower, asked = stack.http("8000"), stack.http("5555"), {"workflow": workflow, "task": "a task"}

        assert api.post("/v1/runs", json=asked).status_code == 401
        api.headers["Authorization"] = f"Bearer {SECRETS['AWP_API_TOKEN']}"
        run = f"/v1/runs/{api.post('/v1/runs', json=asked).json()['run_id']}"
        until(lambda: api.get(run).json()["status"] not in ("pending", "running"), "the run to end")

        assert (api.get(run).json()["status"], len(model.calls)) == ("complete", 3)
        assert flower.get("/api/tasks").status_code == 401
        login = tuple(SECRETS["FLOWER_BASIC_AUTH"].split(":"))
        assert flower.get("/api/tasks", auth=login).status_code == 200
        with pytest.raises(redis.AuthenticationError):
            redis.Redis("127.0.0.1", int(stack.ports["6379"]), protocol=2, retry=None).ping()
        doctor = stack.execute("api", "awp-celery", "doctor")  # AOF and noeviction, among the rest
        assert doctor.returncode == 0, doctor.stdout


def test_no_service_is_root_or_open_to_other_hosts_and_only_workers_get_keys():
    for name, service in SERVICES.items():
        assert service["user"].partition(":")[0] not in ("0", "root")
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert ("OPENAI_API_KEY" in service["environment"]) == (name == "worker")
