"""Records the verdicts of a loop's gates and critics, from which the run's loss and feedback are worked out."""

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation import format1
from awp_celery.engine.delegation.history import Work
from awp_celery.engine.flow import Flow
from awp_celery.runlog.event_data import MetricCritique
from awp_celery.runlog.events import Kind
from awp_celery.runlog.gates import USUAL_MAX_REJECTIONS, MetricGate

_MOST_FILES = 30


def record_gate(flow: Flow, config: DelegationLoop, key: str, data: MetricGate) -> None:
    limit = config.budget.max_rejected_completions
    if data["verdict"] == "rejected" and limit != USUAL_MAX_REJECTIONS:
        data["max_rejected_completions"] = limit
    flow.record(key, Kind.METRIC_GATE, data)


def record_critique(flow: Flow, work: Work) -> None:
    """Record the critique that stands for a delegate's work, if it has one."""
    if work.critique is None or format1.applies(flow.facts):
        return
    data = MetricCritique(
        iteration=work.order[0],
        worker_id=work.name,
        work=work.step,
        score=work.critique.score,
        files=sorted(work.files)[:_MOST_FILES],
        defects=[defect._asdict() for defect in work.critique.defects],
    )
    if subtask := work.envelope.get("subtask_id"):
        data["subtask"] = subtask
    flow.record(f"critique:{work.step}", Kind.METRIC_CRITIQUE, data)
