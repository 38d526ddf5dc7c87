"""What the metered endpoint adds to a library's call, and how many streams pass through it at once."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.folders import graph_folder
from benchmarks.rig import Fleet, Model, our_fleet
from benchmarks.work import REPEATS, Work

_STREAMS = 200
_PIECES = 250
_CLIENT = """
import http.client, json, os, statistics, time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

def caller(base):
    url = urlsplit(base)
    connection = http.client.HTTPConnection(url.netloc)

    def call(model, number, **fields):
        turns = [{"role": "user", "content": f"{number}: " + "Do as the task says. " * 50}]
        body = json.dumps({"model": model, "messages": turns, "max_tokens": 500, **fields}).encode()
        signed = {"authorization": "Bearer " + os.environ["OPENAI_API_KEY"]}
        connection.request("POST", url.path + "/chat/completions", body, signed)
        response = connection.getresponse()
        assert response.status == 200, response.read()
        return response.read()

    return call

class Agent:
    def run(self, task, state):
        return {"step": {"answer": json.dumps(measure()), "confidence": 1}}
"""
_ADDED = """
def median_seconds(base):
    call, found = caller(base), []
    for number in range(200):
        started = time.perf_counter()
        call("wait-0", number)
        found.append(time.perf_counter() - started)
    return statistics.median(found)

def measure():
    return median_seconds(os.environ["OPENAI_BASE_URL"]) - median_seconds(os.environ["LLM_BASE_URL"])
"""
_AT_ONCE = f"""
def pieces_of(number):
    return caller(os.environ["OPENAI_BASE_URL"])("stream-{_PIECES}", number, stream=True).count(b"word")

def measure():
    started = time.perf_counter()
    with ThreadPoolExecutor({_STREAMS}) as pool:
        pieces = list(pool.map(pieces_of, range({_STREAMS})))
    return [pieces.count({_PIECES}), time.perf_counter() - started]
"""


def metered_endpoint(folder: Path, model: Model) -> Iterator[tuple[str, str]]:
    with our_fleet(folder, model) as fleet:
        added = min(_measured(fleet, f"added{turn}", _ADDED) for turn in range(REPEATS))
        yield "What the endpoint adds to a call", f"{added * 1000:.1f} ms"

        model.take_counts()
        whole, seconds = _measured(fleet, "streams", _AT_ONCE)
        most = model.take_counts()["most_in_flight"]
        yield (
            f"{_STREAMS} streams of 5 s through one worker",
            f"{most} at once, {whole} whole, in {seconds:.1f} s",
        )


def _measured(fleet: Fleet, name: str, code: str) -> Any:
    """What the code's `measure` gives, when it runs in one step under a cap."""
    workflow = graph_folder(fleet.folder, Work(name, (1,), "wait-0"), code=_CLIENT + code)
    result = fleet.client.submit(workflow, "Measure.", max_tokens=10_000_000).result(timeout=600)
    assert result.status == "complete", result.message
    return json.loads(result.state["step"]["answer"])
