"""The work that every engine does. It needs the standard library only, as the peers have their own environment."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from http.client import HTTPConnection
from urllib.parse import urlsplit

REPEATS = 3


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


def timings(prepare: Callable[[Work], Callable[[], object]]) -> dict[str, list[float]]:
    """`prepare` does what is done once, such as compiling a graph. A small run first warms the engine up."""
    prepare(Work("warm", (1, 3, 1), "wait-0", runs=2))()
    found: dict[str, list[float]] = {}
    for work in WORKS:
        run = prepare(work)
        for _ in range(REPEATS):
            started = time.perf_counter()
            run()
            found.setdefault(work.name, []).append(time.perf_counter() - started)
    return found


def expected_calls() -> int:
    return 10 + REPEATS * sum(work.steps for work in WORKS)


def report(prepare: Callable[[Work], Callable[[], object]]) -> None:
    print(json.dumps(timings(prepare)), file=sys.stdout, flush=True)
