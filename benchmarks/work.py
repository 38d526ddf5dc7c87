"""The work that every engine does. It needs the standard library only, as the peers have their own environment."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from http.client import HTTPConnection
from statistics import median
from urllib.parse import urlsplit

REPEATS = 5
# How often each engine does each work.
TURNS = 7
TOOK = "took: "  # tells a peer's answer from whatever else it prints


@dataclass(frozen=True)
class Work:
    name: str
    layers: tuple[int, ...]  # each step waits for the whole layer before it
    model: str  # "wait-500" answers after 500 ms
    runs: int = 1

    @property
    def steps(self) -> int:
        return sum(self.layers) * self.runs

    def graph(self) -> dict[str, list[str]]:
        names = [[f"n{depth}_{index}" for index in range(width)] for depth, width in enumerate(self.layers)]
        return {
            name: names[depth - 1] if depth else [] for depth, layer in enumerate(names) for name in layer
        }


Prepare = Callable[[Work], Callable[[], object]]

WARM_UP = Work("warm", (1, 3, 1), "wait-0", runs=2)
WORKS = (
    Work("chain", (1,) * 100, "wait-0"),
    Work("fan", (1, 200, 1), "wait-500"),
    Work("many", (1, 3, 1), "wait-0", runs=200),
)


def ask(url: str, model: str, earlier: list[str]) -> str:
    """One step: a real HTTP call that is shown the results it depends on."""
    address = urlsplit(url)
    connection = HTTPConnection(address.hostname or "", address.port)
    try:
        body = {
            "model": model,
            "messages": [{"role": "user", "content": "\n".join(["Do the task.", *earlier])}],
        }
        connection.request("POST", f"{address.path}/chat/completions", json.dumps(body).encode())
        return str(json.load(connection.getresponse())["choices"][0]["message"]["content"])
    finally:
        connection.close()


def stopwatch(prepare: Prepare) -> Callable[[str], float]:
    """Times a work by its name. What `prepare` does, such as compiling a graph, is not timed."""
    runs = {work.name: prepare(work) for work in (WARM_UP, *WORKS)}
    return lambda name: seconds(runs[name], repeats=1)


def seconds(run: Callable[[], object], repeats: int = REPEATS) -> float:
    found = []
    for _ in range(repeats):
        started = time.perf_counter()
        run()
        found.append(time.perf_counter() - started)
    return median(found)


def serve(prepare: Prepare) -> None:
    """A peer's side: it does each work that is named on standard input, and prints the time."""
    timed = stopwatch(prepare)
    for line in sys.stdin:
        print(f"\n{TOOK}{timed(line.strip())}", flush=True)
