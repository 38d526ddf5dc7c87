"""Kills a worker just after it has paid a refund, and shows what that cost: python examples/kill_a_worker/demo.py

The model is scripted. The worker, the kill and the records are real, and all of it lives in a temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from awp_celery import Client, RunResult
from awp_celery.testing import Answer, Call, Drip, ScriptedModel

AWP_CELERY = [sys.executable, "-m", "awp_celery"]
WORKFLOW = Path(__file__).resolve().with_name("complaints.py")
RUN_ID = "order-7"
PATIENCE_SECONDS = 120

is_stalled = threading.Event()


def script(call: Call) -> Answer | Drip:
    """The model's part. The first time that it is asked for its last answer, it stalls."""
    if len(call.tool_results) == 0:
        return Answer(tool_calls=[("flow.look_up", {"order": 7})])
    if len(call.tool_results) == 1:
        return Answer(tool_calls=[("flow.refund", {"order": 7, "dollars": 40})])
    if not is_stalled.is_set():
        is_stalled.set()
        return Drip()
    return Answer("We are sorry. Your $40 is on its way back.")


def isolate(folder: Path, model: ScriptedModel, statement: Path) -> None:
    """Replace the environment, so that no key, address or Redis of yours is used."""
    needed_to_start = ("PATH", "PYTHONPATH", "LD_LIBRARY_PATH", "LANG")
    kept = {name: os.environ[name] for name in needed_to_start if name in os.environ}
    os.environ.clear()
    os.environ.update(kept | model.env)
    os.environ.update(HOME=str(folder), TMPDIR=str(folder), AWP_HOME=str(folder / "runs"))
    os.environ.update(BANK_STATEMENT=str(statement), AWP_LEASE_SECONDS="2")


def run_until_killed(folder: Path) -> None:
    """Start a worker and a run, and kill the worker while it waits for the model."""
    log = folder / "worker.log"
    with log.open("wb") as output:
        worker = subprocess.Popen([*AWP_CELERY, "worker"], cwd=folder, stdout=output, stderr=output)
    try:
        submit = [*AWP_CELERY, "submit", str(WORKFLOW), "--id", RUN_ID, "--task", "Order 7 came broken"]
        submitted = subprocess.run(submit, cwd=folder, capture_output=True, text=True, check=False)
        if submitted.returncode != 0:
            sys.exit(submitted.stderr)
        print(f"Started run {RUN_ID}, and a worker with process id {worker.pid}.", flush=True)
        if not is_stalled.wait(PATIENCE_SECONDS):
            sys.exit(f"The worker did not get as far as the last call. Its log says:\n{log.read_text()}")
    finally:
        worker.kill()
        worker.wait()
    print(f"Killed it with signal {-worker.returncode}, in the middle of a model call.", flush=True)


def show_bill(model: ScriptedModel) -> None:
    print(f"\nCalls that the scripted server billed: {len(model.calls)}")
    asked = [call.messages for call in model.calls]
    for number, call in enumerate(model.calls, start=1):
        first_asked_in = asked.index(call.messages) + 1
        if call.abandoned:
            remark = "in flight at the kill, so its answer was lost"
        elif first_asked_in < number:
            remark = f"call {first_asked_in}, sent again"
        else:
            remark = f"times asked: {asked.count(call.messages)}"
        print(f"  {number}. {call.tokens:>4} tokens  {remark}")


def show_payments(statement: Path) -> None:
    payments = statement.read_text().splitlines()
    print(f"\nPayments made: {len(payments)}")
    for payment in payments:
        print(f"  {payment}")


def show_ending(result: RunResult) -> None:
    print(f"The run is {result.status}: {result.message or result.state['clerk']['result']}")


def main() -> int:
    print("\nA run loses its worker. The model is SCRIPTED: it needs no key and costs nothing.\n", flush=True)
    with tempfile.TemporaryDirectory() as name, ScriptedModel(script) as model:
        folder = Path(name)
        statement = folder / "bank.txt"
        statement.touch()
        isolate(folder, model, statement)
        # With no Redis named, the client starts a private one. The worker finds it through AWP_HOME.
        with Client() as client:
            run_until_killed(folder)
            print("A new worker takes the run over.", flush=True)
            # Such a client also starts a worker, when a run that it waits for has none.
            result = client.get(RUN_ID).result(timeout=PATIENCE_SECONDS)
        show_ending(result)
        show_bill(model)
        show_payments(statement)
    return 0 if result.status == "complete" else 1


if __name__ == "__main__":
    sys.exit(main())
