"""A program that tries each oversized input with little memory allowed, and prints how each was answered."""

import json
import resource
import sys
import time
from pathlib import Path

from awp_celery.definition.expressions import evaluate
from awp_celery.definition.files.bundle import read_folder
from awp_celery.definition.loading.load import validate
from awp_celery.errors import AwpError
from awp_celery.fleet.submit.inputs import read_inputs
from awp_celery.fleet.submit.submission import Submission, check_signal, prepare_run
from awp_celery.limits import MB, Limits
from awp_celery.llm.json_reply import UnreadableReply, salvage_json
from awp_celery.llm.types import ModelError
from awp_celery.settings import Settings
from awp_celery.tools.secrets import Secrets
from tests.definition.support import CONTRACT, ONE_NODE, agent, folder, load, write
from tests.llm.support import ask, route_to, serving

MEMORY_BYTES = 600 * MB
SCHEMA = "agents/a/workflow/output_schema/output_schema.json"


def aliases(width, levels):
    """YAML in which each level is a list of `width` aliases of the level before."""
    lines = (f"x-{n}: &k{n} [{', '.join([f'*k{n - 1}'] * width)}]\n" for n in range(1, levels))
    return "x-0: &k0 []\n" + "".join(lines)


def graph(nodes):
    return f"orchestration: {{graph: [{', '.join(nodes)}]}}\n"


def many_agents(body, extra=None):
    names = [f"n{n}" for n in range(2000)]
    files = {}
    for name in names:
        files |= agent(name, body)
    return load(graph(f"{{id: {name}}}" for name in names), files | (extra or {}))


def subworkflows_spelt_many_ways(levels):
    body = graph(f"{{id: n{n}, subworkflow: {'./' * n}s}}" for n in range(50))
    bodies = [*[body] * levels, ONE_NODE]
    files = {}
    for level, each in enumerate(bodies):
        files |= {"s/" * level + path: data for path, data in folder(each).items()}
    return load(extra=files)


def doubling_schema(levels):
    """A schema in which each level refers to the next one twice."""
    parts = {f"d{n}": {"allOf": [{"$ref": f"#/$defs/d{n + 1}"}] * 2} for n in range(levels)}
    return json.dumps({"$ref": "#/$defs/d0", "$defs": {**parts, f"d{levels}": {}}})


def nested(levels):
    value = []
    for _ in range(levels):
        value = [value]
    return value


def submit(state):
    return prepare_run(load(), "r", Submission("Go.", state, None, {}), "awp", Settings())


def endless_reply():
    def flood(connection):
        connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        while True:
            connection.sendall(b" " * MB)

    with serving(flood) as server:
        ask(route_to(server.url))


def sparse(path):
    """Make a file of 4 GB that takes no room on disk."""
    with path.open("wb") as file:
        file.truncate(4096 * MB)
    return path


def cases(scratch):
    """Each case by its name: the words that its answer must hold, and a function that tries the input."""
    huge = sparse(write(scratch, folder()) / "huge.yaml")
    big_prompt = {"big.md": "word " * MB}
    return {
        "aliases": ("limits.yaml_values", lambda: load(ONE_NODE + aliases(9, 30))),
        "aliases in many files": (
            "limits.yaml_bytes",
            lambda: many_agents(f"x-a: &a {'x' * 9000}\nx-b: [{'*a,' * 400}]"),
        ),
        "deep YAML": ("limits.yaml_depth", lambda: load("x-a: " + "[" * MB)),
        "deep schema": ("limits.yaml_depth", lambda: load(extra={SCHEMA: '{"not":' * 500_000})),
        "references that multiply": ("10,000 times", lambda: load(extra={SCHEMA: doubling_schema(40)})),
        "deep state": ("limits.yaml_depth", lambda: submit({"a": nested(500)})),
        "deep signal": ("limits.yaml_depth", lambda: check_signal("go", nested(100_000), Limits())),
        "deep reply": ("128 levels", lambda: salvage_json('{"a":' * MB)),
        "huge YAML": ("limits.yaml_bytes", lambda: validate(huge, Limits())),
        "huge secrets": ("limits.yaml_bytes", lambda: Secrets([huge], Limits())),
        "huge folder": ("limits.bundle_bytes", lambda: read_folder(scratch, Limits())),
        "huge input": ("limits.blob_bytes", lambda: read_inputs(huge, Limits())),
        "huge reply": ("limits.reply_bytes", endless_reply),
        "huge state": ("limits.blob_bytes", lambda: submit({"a": "x" * 33 * MB})),
        "many files": ("limits.bundle_files", lambda: load(extra=dict.fromkeys(map(str, range(20_001)), ""))),
        "many nodes": ("limits.nodes", lambda: load(graph(["a"] * 20_001))),
        "many mistakes": ("1000 errors", lambda: load(ONE_NODE + "a: 1\n" * 20_000)),
        "one prompt for many agents": (
            "limits.bundle_bytes",
            lambda: many_agents("prompt: {system: ../../big.md}\n" + CONTRACT, big_prompt),
        ),
        "one prompt many times": (
            "limits.bundle_bytes",
            lambda: load(
                extra=big_prompt | agent("a", f"prompt: {{additional: [{'../../big.md,' * 2000}]}}")
            ),
        ),
        "subworkflows that multiply": ("accepted", lambda: subworkflows_spelt_many_ways(8)),
        "when that repeats": ("needs numbers", lambda: evaluate("[0] * 9999999999", {})),
        "when that joins": ("joins more", lambda: evaluate("+".join(["s"] * 40), {"s": "x" * 30 * MB})),
    }


def answer(try_input):
    """What was said to an input, and the seconds of CPU that this took."""
    started = time.process_time()
    try:
        try_input()
        said = "accepted"
    except (AwpError, ModelError, UnreadableReply, MemoryError) as error:
        said = f"{type(error).__name__}: {str(error)[:500]}"
    return said, time.process_time() - started


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    tried = cases(Path(sys.argv[1]))
    answers = {name: [wanted, *answer(try_input)] for name, (wanted, try_input) in tried.items()}
    print(json.dumps(answers))
