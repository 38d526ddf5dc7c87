"""Plays a loop's manager and its delegates."""

from awp_celery.engine.delegation.decisions import read_decision
from awp_celery.runlog.events import Kind, Outcome
from tests.engine.driver import Driver, load
from tests.support.folders import delegate, loop_files

UNSTOPPED = {"enabled": False}


def configured(**keys):
    return Driver(load(loop_files(**keys)))


def decide(run, answer, **options):
    """Settle the manager's open turn with this answer."""
    [turn] = run.open
    run.settle(turn, Outcome("complete", output=read_decision(answer)), **options)


def briefing(run):
    [turn] = run.open
    return run.spec(turn).input["briefing"]


def answer(run, step, output, **evidence):
    run.settle(step, Outcome("complete", output=output, evidence=evidence))


def play_round(run, name, score=None, *, result=None, **envelope):
    """Delegate to one delegate and give its result, and then its critic's score if there is one."""
    decide(run, delegate(name, **envelope))
    answer(run, *run.open, result or {"answer": "fine", "confidence": 0.9})
    if score is not None:
        answer(run, *run.open, {"score": score})


def gate_events(run, gate):
    return [each.data for each in run.log if each.kind == Kind.METRIC_GATE and each.data["gate"] == gate]
