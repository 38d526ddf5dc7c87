"""The loss and the feedback, of logs that the engine has written."""

import json

import pytest

from awp_celery.results import describe_run
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.feedback import feedback_of, is_empty
from awp_celery.runlog.fold import fold
from awp_celery.runlog.loss import Weights, loss_of
from awp_celery.runlog.outlines import Apart, outline_of, with_unread
from tests.engine.driver import Driver, graph, load
from tests.engine.loops import answer, configured, decide
from tests.support.folders import OK, complete, delegate, loop_files

CRITICISED = {"critique": {"enabled": True}, "validation": {"llm": {"enabled": False}}}


def flaw(description, severity="warning", **more):
    return {"category": "incomplete", "severity": severity, "description": description, **more}


def work(run, name, score, *defects, files=(), result=None):
    decide(run, delegate(name, instructions=f"Do what {name} does in turn {len(run.log)}."))
    [step] = run.open
    if files:
        written = {path: [f"digest-{len(run.log)}", 600] for path in files}
        run.append(Kind.FILES_CHANGED, {"step": step, "files": written})
    # Format 1 ends a loop whose confidence does not rise.
    confidence = min(1, len(run.log) / 100)
    answer(run, step, result or {"answer": f"Finding {len(run.log)}", "confidence": confidence})
    answer(run, f"{step}/critic", {"score": score, "defects": list(defects)})


def reject(run, reason):
    run.plays_gates = False
    decide(run, complete())
    answer(run, *run.open, {"records": [{"gate": "l0", "verdict": "rejected", "reason": reason}]})
    run.plays_gates = True


def finish(run):
    decide(run, complete())
    assert run.ending == ("complete", None)
    return run.facts


def open_defects(run):
    return [defect["description"] for defect in feedback_of(run.facts)["defects"]]


def test_the_loss_is_awps_formula():
    run = configured(**CRITICISED, budget={"max_loops": 10, "max_rejected_completions": 4})
    work(run, "a", 0.8)
    reject(run, "It is empty.")
    assert describe_run(run.facts).loss is None

    loss = describe_run(finish(run)).loss
    parts = (loss.eval, loss.critique, loss.gate_rejections, loss.budget, loss.status)
    assert parts == pytest.approx((0.4 * 0.5, 0.3 * 0.2, 0.15 / 4, 0.05 * 0.3, 0))
    assert (loss.total, loss.eval_score, loss.critique_score, loss.rejections) == (0.3125, None, 0.8, 1)
    assert loss_of(run.facts, Weights(eval=0, critique=2)).total == 0.4525


def test_a_graph_has_its_evaluations_score_and_the_metrics_that_fell_short():
    metrics = [
        {"name": "good", "kind": "deterministic_test", "params": {"expr": "result.a.answer == 'good'"}},
        {"name": "sure", "kind": "deterministic_test", "weight": 3, "params": {"expr": "1 == 1"}},
    ]
    evaluation = {"enabled": True, "metrics": metrics, "thresholds": {"accept": 0.9}}
    run = graph({"a": []}, manifest={"observability": {"evaluation": evaluation}})
    run.complete("a")

    assert loss_of(run.facts).total == 0.25
    [short] = feedback_of(run.facts)["metrics"]
    assert (short["name"], short["gap"]) == ("good", 0.9)
    assert "is false" in short["detail"]


@pytest.mark.parametrize(
    ("reason", "total"), [("crashed", 1), ("worker_lost", 1), ("provider_error", 1), ("invalid_output", 0.45)]
)
def test_a_run_that_crashed_has_the_sum_of_the_weights(reason, total):
    run = graph({"a": []})
    run.fail("a", reason)
    assert (loss_of(run.facts).total, loss_of(run.facts).crashed) == (total, total == 1)
    if total == 1:
        assert loss_of(run.facts, Weights(eval=1)).total == 1.6


def test_time_counts_only_if_it_ran_out():
    def after(seconds):
        run = configured(budget={"max_wall_time": 100, "max_loops": 10})
        run.start("turn-1")
        run.now_ms = seconds * 1000
        run.advance()
        return loss_of(run.facts if run.ending else finish(run))

    assert after(1) == after(99)
    assert (after(101).budget, after(101).status) == (0.05, 0.05)


@pytest.mark.parametrize("log_format", [1, 2])
def test_what_a_repair_or_a_later_round_mended_no_longer_counts(log_format):
    run = configured(**CRITICISED)
    run.format = log_format
    run.log[0] = Event(1, 0, Kind.RUN_CREATED, run.log[0].data, log_format)
    run.run = run.replayed()

    work(run, "repaired", 0.2, flaw("No total.", "critical"))
    answer(run, *run.open, {"total": 12, "confidence": 0.1})
    answer(run, *run.open, {"score": 0.9, "defects": [flaw("No units."), flaw("A remark.", "info")]})
    work(run, "again", 0.6, flaw("No dates."))
    both = [flaw("No title.", location="output/b.md:1"), flaw("No sources.", location="c.md")]
    work(run, "two", 0.7, *both, files=["output/b.md", "output/c.md"])
    work(run, "overwritten", 0.6, flaw("No freight."), files=["output/a.md"])
    work(run, "again", 1.0, files=["output/a.md", "output/b.md"])

    assert open_defects(run) == ["No sources.", "No units."]
    assert loss_of(finish(run)).critique_score == round((0.9 + 0.7 + 1.0) / 3, 4)
    assert any(event.kind == Kind.METRIC_CRITIQUE for event in run.log) == (log_format == 2)


def test_a_dropped_repair_leaves_the_earlier_defects_open():
    run = configured(**CRITICISED)
    work(run, "a", 0.4, flaw("No total.", "critical"))
    answer(run, *run.open, {"total": "none", "confidence": 0.9})
    answer(run, *run.open, {"score": 0.1, "defects": [flaw("Worse.")]})
    assert open_defects(run) == ["No total."]


def test_the_feedback_has_the_last_three_rejections():
    run = configured(budget={"max_loops": 20, "max_rejected_completions": 9})
    assert is_empty(feedback_of(run.facts))
    for reason in "ABCDD":
        reject(run, reason)
    assert [each["reason"] for each in feedback_of(run.facts)["rejections"]] == ["B", "C", "D"]


def test_no_private_value_is_in_the_feedback():
    workflow = load(loop_files(**CRITICISED))
    run = Driver(workflow, {"pin": "given-4711"}, private=["pin", "ssn"])
    work(run, "a", 0.9, result={**OK, "ssn": "078-05-1120"})
    work(run, "a", 0.7, flaw("It prints 078-05-1120 and given-4711."))
    reject(run, 'Line 3: "TBD 078-05-1120"')

    told = json.dumps(feedback_of(run.facts))
    assert told.count("[redacted]") == 3
    assert ("1120" in told, "4711" in told) == (False, False)


def test_a_status_reads_no_large_value_for_its_loss():
    def never(digests):
        raise AssertionError("A large value was read.")

    def in_outline(event):
        outline = outline_of(event.data)
        if not outline:
            return event
        apart = Apart("digest", never)
        return Event(event.seq, event.stamp, event.kind, with_unread(outline, apart), apart=apart)

    run = configured(**CRITICISED)
    work(run, "a", 0.7, flaw("No dates."))
    whole = loss_of(finish(run))
    assert describe_run(fold("run-1", map(in_outline, run.log)), values=False).loss == whole
