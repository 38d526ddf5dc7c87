"""What we measure of this project alone. Each function gives rows of (what, figure)."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import psutil

from awp_celery import Client
from awp_celery.limits import Limits
from benchmarks.calls import call_cpu
from benchmarks.console import console
from benchmarks.folders import graph_folder, loop_folder, workflow_folder
from benchmarks.metered import metered_endpoint
from benchmarks.rig import Fleet, Model, our_fleet
from benchmarks.soak import soak
from benchmarks.work import REPEATS, Work, seconds
from tests.support.processes import Server, until

Rows = Iterator[tuple[str, str]]
MB = 1 << 20
_OWN_STEPS = 20
_SDK_CLIENT = "import openai\nopenai.OpenAI().chat.completions\n"
_AGENT = "class Agent:\n    def run(self, task, state):\n        return {'answer': 'done', 'confidence': 1}\n"


def in_flight(folder: Path, model: Model) -> Rows:
    with our_fleet(folder, model, "-c", "500") as fleet:
        model.take_counts()
        fleet.prepare(Work("wide", (1000,), "wait-15000"))()
        yield "Calls in flight at once, two workers at `-c 500`", f"{model.take_counts()['most_in_flight']:,}"
        yield "Memory of the larger worker then", f"{max(_memory(fleet)) / MB:.0f} MB"


def suspended(folder: Path, model: Model) -> Rows:
    with our_fleet(folder, model) as fleet:
        name = fleet.client.deploy(
            workflow_folder(folder, "asleep", {"graph": [{"id": "gate", "type": "wait", "signal": "go"}]})
        )

        def suspend(runs: int) -> None:
            for _ in range(runs // 250):
                for _ in range(250):
                    fleet.client.submit(name, "Wait.")
                until(lambda: all(run.status == "suspended" for run in fleet.client.runs(250)), "the runs")

        suspend(5000)  # so that the workers' threads and caches have grown to their size
        before, stored = sum(_memory(fleet)), _stored(fleet)
        suspend(10_000)
        yield (
            "Both workers' memory added by 10,000 suspended runs, after the first 5,000",
            f"{(sum(_memory(fleet)) - before) / MB:.1f} MB",
        )
        yield "Redis memory for each of them", f"{(_stored(fleet) - stored) / 10_000 / 1000:.1f} kB"
        processes = [psutil.Process(worker.pid) for worker in fleet.workers]
        time.sleep(2)
        used = [sum(process.cpu_times()[:2]) for process in processes]
        time.sleep(10)
        busiest = max(
            sum(process.cpu_times()[:2]) - start for process, start in zip(processes, used, strict=True)
        )
        yield "An idle worker beside them", f"{busiest * 10:.1f}% of a core"


def growth(folder: Path, model: Model) -> Rows:
    with our_fleet(folder, model) as fleet:

        def rounds(number: int) -> Callable[[], None]:
            name = fleet.client.deploy(loop_folder(folder, number))
            return lambda: fleet.run(name)

        pairs = {
            "Chain of 1,000 against 100": [
                fleet.prepare(Work(f"chain{n}", (1,) * n, "wait-0")) for n in (100, 1000)
            ],
            "Fan of 2,000 against 200": [
                fleet.prepare(Work(f"fan{n}", (1, n, 1), "wait-0")) for n in (200, 2000)
            ],
            "50 delegation rounds against 5": [rounds(5), rounds(50)],
        }
        for what, pair in pairs.items():
            (quick, slow), (small, large) = _seconds_by_turns(pair), [_stores(fleet, run) for run in pair]
            yield what, f"{slow / quick:.1f} times the time, {large / small:.1f} times the Redis memory"
        yield "A delegation round of 6, with the manager's turn", f"{(slow - quick) / 45 * 1000:.0f} ms"


def own_code(folder: Path, model: Model) -> Rows:
    """Each figure is the least of several rounds, after one in which the workers warm up."""
    timing = "import time; start = time.perf_counter(); import openai; print(time.perf_counter() - start)"
    command = [sys.executable, "-c", timing]
    importing = min(float(subprocess.check_output(command, env=model.env)) for _ in range(REPEATS))
    with our_fleet(folder, model) as fleet:

        def step_seconds(name: str, code: str) -> float:
            run = fleet.prepare(Work(name, (1,) * _OWN_STEPS, "wait-0"), code)
            run()
            return min(seconds(run, repeats=1) for _ in range(REPEATS)) / _OWN_STEPS

        yield "An `agent.py` step", f"{step_seconds('plain', _AGENT) * 1000:.0f} ms"
        with_sdk = step_seconds("sdk", _SDK_CLIENT + _AGENT)
        yield (
            "One that builds a client of the openai SDK",
            f"{with_sdk * 1000:.0f} ms, or {with_sdk / importing:.0%} of the SDK's import of {importing:.2f} s",
        )


def redis_cost(folder: Path, model: Model) -> Rows:
    with our_fleet(folder, model) as fleet:
        work = Work("many", (1, 3, 1), "wait-0", runs=200)
        run, redis = fleet.prepare(work), fleet.server.redis
        run()
        workers = [psutil.Process(worker.pid) for worker in fleet.workers]
        before, stored, busy = (
            redis.info(),
            _stored(fleet),
            sum(sum(each.cpu_times()[:2]) for each in workers),
        )
        run()
        after = redis.info()

        def each_step(*names: str) -> float:
            return float(sum(after[name] - before[name] for name in names)) / work.steps

        yield "Redis CPU for each step", f"{each_step('used_cpu_sys', 'used_cpu_user') * 1000:.2f} ms"
        yield (
            "Worker CPU for each step",
            f"{(sum(sum(each.cpu_times()[:2]) for each in workers) - busy) / work.steps * 1000:.2f} ms",
        )
        yield (
            "Redis traffic for each step",
            f"{each_step('total_net_input_bytes', 'total_net_output_bytes') / 1000:.1f} kB",
        )
        yield "Redis memory for each finished step", f"{(_stored(fleet) - stored) / work.steps / 1000:.1f} kB"


def longest_scripts(folder: Path, model: Model) -> Rows:
    """How long Redis answers nobody, by its SLOWLOG, for a fan-out of `limits.nodes` items. No worker takes part."""
    fan_out = {"enabled": True, "source_field": "parts"}
    node = {"id": "each", "type": "wait", "signal": "go", "fan_out": fan_out}
    wide = workflow_folder(folder, "widest", {"graph": [node]})
    server = Server(folder / "redis")
    with ExitStack() as stack:
        stack.callback(server.kill)
        client = stack.enter_context(Client(server.url))
        server.redis.config_set("slowlog-log-slower-than", 1000, "slowlog-max-len", 10_000)
        run = client.submit(wide, "Wait.", state={"parts": list(range(Limits().nodes))})
        moves: dict[str, Callable[[], object]] = {
            "scheduling": lambda: client._link.coordinator.advance(run.run_id),
            "cancelling": run.cancel,
            "reading": lambda: client.get(run.run_id).status(),
            "deleting": run.delete,
        }
        for what, move in moves.items():
            server.redis.slowlog_reset()
            move()
            micros = max((entry["duration"] for entry in server.redis.slowlog_get(10_000)), default=0)
            yield f"The longest script in {what} a fan-out of {Limits().nodes:,}", f"{micros / 1000:.0f} ms"


def start_up(folder: Path, model: Model) -> Rows:
    one = graph_folder(folder, Work("one", (1,), "wait-0"))
    env, program = (
        {**model.env, "AWP_HOME": str(folder / "home")},
        Path(sys.executable).with_name("awp-celery"),
    )

    def command(*words: str) -> float:
        return seconds(
            lambda: subprocess.run([program, *words], env=env, cwd=folder, check=True, capture_output=True), 5
        )

    yield "`awp-celery --help`", f"{command('--help'):.2f} s"
    yield "An embedded `run` of one node", f"{command('run', str(one), '-t', 'Go'):.2f} s"


def _seconds_by_turns(runs: list[Callable[[], None]]) -> list[float]:
    """So that a drift in the machine's speed does not pass for growth. The first turn warms up."""
    _, *turns = ([seconds(run, repeats=1) for run in runs] for _ in range(1 + REPEATS))
    return [median(times) for times in zip(*turns, strict=True)]


def _stores(fleet: Fleet, run: Callable[[], None]) -> int:
    before = _stored(fleet)
    run()
    return _stored(fleet) - before


def _stored(fleet: Fleet) -> int:
    """The keys' own size, which unlike `used_memory` leaves out connections and the AOF's buffer."""
    script = """local total = 0
        for _, key in ipairs(redis.call('KEYS', '*')) do
            total = total + (redis.call('MEMORY', 'USAGE', key, 'SAMPLES', 0) or 0)
        end
        return total"""
    return int(fleet.server.redis.eval(script, 0))


def _memory(fleet: Fleet) -> list[int]:
    return [psutil.Process(worker.pid).memory_info().rss for worker in fleet.workers]


MEASURES = (
    call_cpu,
    start_up,
    redis_cost,
    longest_scripts,
    growth,
    own_code,
    metered_endpoint,
    in_flight,
    suspended,
    console,
    soak,
)
