"""Applies the gates in the order of their table. The first that does not pass ends the chain."""

from collections.abc import Callable
from pkgutil import resolve_name

from awp_celery.gates.case import Case, Finding, error_text, skipped_because
from awp_celery.runlog.gates import CHAIN, GateRecord
from awp_celery.runlog.values import encodable

GateFunction = Callable[[Case], Finding]
# Waits for the record of a gate that has been started.
Pending = Callable[[], GateRecord]


# All are imported now, so that a wrong row fails at once, and is not taken for a gate that raised.
_FUNCTIONS: dict[str, GateFunction] = {
    gate.name: resolve_name(f"awp_celery.gates.{gate.check}") for gate in CHAIN if gate.check
}


def run_chain(start: Callable[[str], Pending], *, parallel: bool = False) -> list[GateRecord]:
    """The record of each gate, up to the first that does not pass. `start` starts the gate of a name.

    Records are read in order and dropped after a rejection, so `parallel` cannot change them.
    """
    side_by_side = [gate.name for gate in CHAIN if gate.is_parallel] if parallel else []
    started: dict[str, Pending] = {}
    records = []
    for gate in CHAIN:
        if gate.name not in started:
            together = side_by_side if gate.name in side_by_side else [gate.name]
            started.update({name: start(name) for name in together})
        record = started.pop(gate.name)()
        records.append(record)
        if record["verdict"] != "passed":
            break
    return records


def apply_gate(name: str, case: Case) -> GateRecord:
    """Apply one gate in this process. One that raises passes, with a note."""
    function = _FUNCTIONS[name]
    try:
        return as_record(name, function(case))
    except Exception as error:
        return as_record(name, Finding(notes=[skipped_because(error_text(error))]))


def as_record(name: str, finding: Finding) -> GateRecord:
    """The finding in the form that is stored, which leaves out the fields that are empty."""
    record = GateRecord(gate=name, verdict="rejected" if finding.reason else "passed")
    if finding.reason:
        record["reason"] = encodable(finding.reason)
    if finding.remedy:
        record["remedy"] = encodable(finding.remedy)
    if finding.notes:
        record["note"] = encodable(" ".join(note.text for note in finding.notes))
    if advice := [encodable(note.text) for note in finding.notes if note.for_manager]:
        record["advice"] = advice
    for key in ("l0_check", "l0_reason", "violating_path"):
        if key in finding.details:
            record[key] = encodable(finding.details[key])
    if any(note.skipped for note in finding.notes):
        record["skipped"] = True
    return record
