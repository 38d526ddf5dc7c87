"""How long each view of the console takes to open in Chromium, with much in the store."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.folders import graph_folder, workflow_folder
from benchmarks.rig import Fleet, Model, our_fleet
from benchmarks.work import REPEATS, Work
from tests.support.browser import Browser
from tests.support.processes import until
from tests.support.service import Service

_ENDED_RUNS = 9000
_WAITING_RUNS = 1000
_BATCH = 250
_TENANTS = 20
_OLDEST_RUN = "the-oldest"
_LARGE_RUN = "the-large-one"
# Each view's address, and an element that is there once the last of its data has been drawn.
_VIEWS = {
    "The list of 10,000 runs": ("/", "tbody tr"),
    "A search that finds only the oldest": (f"/?search={_OLDEST_RUN}", "tbody tr"),
    "A run of 2,000 steps, with its last step's prompt": (f"/runs/{_LARGE_RUN}", "#step [data-role=user]"),
    "Another step of it": (f"/runs/{_LARGE_RUN}?step=n1_1000", "#step [data-role=user]"),
    "The inbox, with 1,000 waits": ("/inbox", ".notice button"),
    "The spend": ("/spend?by=tenant&measure=tokens", ".chart rect"),
    "The form that starts a run": ("/start", "textarea"),
}


def console(folder: Path, model: Model) -> Iterator[tuple[str, str]]:
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        yield "The console's views", "not measured: it needs chromium and chromedriver"
        return
    with our_fleet(folder, model) as fleet:
        _store_runs(fleet)
        service = Service(folder / "serve", AWP_REDIS_URL=fleet.server.url, AWP_API_TOKEN="")
        with service, Browser() as browser:
            browser.get(f"{service.url}/health")  # The browser's own start is not the console's.
            for what, (address, drawn) in _VIEWS.items():
                url = f"{service.url}/#{address}"
                first, *later = (_seconds_to_open(browser, url, drawn) for _ in range(1 + REPEATS))
                yield what, f"{first:.2f} s the first time, then {median(later):.2f} s"


def _store_runs(fleet: Fleet) -> None:
    client = fleet.client
    small = client.deploy(graph_folder(fleet.folder, Work("small", (1,), "wait-0")))
    large = client.deploy(graph_folder(fleet.folder, Work("large", (1, 1998, 1), "wait-0")))
    gate = {"graph": [{"id": "gate", "type": "wait", "signal": "go"}]}
    waiting = client.deploy(workflow_folder(fleet.folder, "waiting", gate))

    def store(name: str, runs: int, status: str) -> None:
        for _ in range(runs // _BATCH):
            for number in range(_BATCH):
                client.submit(name, "Do the task.", tenant=f"tenant-{number % _TENANTS}")
            until(lambda: all(run.status == status for run in client.runs(_BATCH)), "the runs")

    client.submit(small, "Do the task.", run_id=_OLDEST_RUN)
    store(small, _ENDED_RUNS, "complete")
    store(waiting, _WAITING_RUNS, "suspended")
    result = client.submit(large, "Do the task.", run_id=_LARGE_RUN).result(timeout=600)
    assert result.status == "complete", result.message


def _seconds_to_open(browser: Browser, url: str, drawn: str) -> float:
    browser.get("about:blank")  # Otherwise only the fragment would change, and the page would not be loaded.
    started = time.perf_counter()
    browser.get(url)
    browser.find(drawn)
    return time.perf_counter() - started
