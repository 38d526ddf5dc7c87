"""The gates in their canonical order. The first that does not pass ends the chain."""

from collections.abc import Callable

from awp_celery.gates import contents, outputs, structure
from awp_celery.gates.case import Case, Finding, raised
from awp_celery.gates.l0 import l0
from awp_celery.gates.placeholders import placeholder
from awp_celery.json_object import Json
from awp_celery.runlog.values import encodable

SMOKE_TEST = "smoke_test"
# The smoke test runs programs, so it is the step's to supply. Evaluation follows in the engine.
GATES: dict[str, Callable[[Case], Finding] | None] = {
    "l0": l0,
    "critique": outputs.critique,
    "deliverable_presence": outputs.deliverable_presence,
    "placeholder": placeholder,
    "file": outputs.file,
    "deliverable": outputs.deliverable,
    "syntax_compile": contents.syntax_compile,
    "schema": contents.schema,
    "cross_reference": structure.cross_reference,
    "success_criteria": contents.success_criteria,
    SMOKE_TEST: None,
    "structural_integrity": structure.structural_integrity,
}
_SIDE_BY_SIDE = ("syntax_compile", "schema", "cross_reference", "success_criteria")

# Starts the gate of that name, and gives a way to wait for its record.
Start = Callable[[str], Callable[[], Json]]


def run_chain(start: Start, *, parallel: bool = False) -> list[Json]:
    """Records are read in order and dropped after a rejection, so `parallel` cannot change them."""
    records: list[Json] = []
    started: dict[str, Callable[[], Json]] = {}
    for name in GATES:
        if name not in started:
            together = _SIDE_BY_SIDE if parallel and name in _SIDE_BY_SIDE else (name,)
            started = {each: start(each) for each in together}
        records.append(started[name]())
        if records[-1]["verdict"] != "passed":
            break
    return records


def apply_gate(name: str, case: Case) -> Json:
    gate = GATES[name]
    assert gate is not None
    try:
        return as_record(name, gate(case))
    except Exception as error:
        return as_record(name, Finding(notes=[raised(error)]))


def as_record(name: str, finding: Finding) -> Json:
    told = {
        "reason": finding.reason,
        "remedy": finding.remedy,
        "note": " ".join(finding.notes),
        **finding.details,
    }
    verdict = "rejected" if finding.reason else "passed"
    return {"gate": name, "verdict": verdict} | {key: encodable(text) for key, text in told.items() if text}
