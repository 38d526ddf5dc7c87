"""The job that calls the function which an agent's `output.validator` names."""

from typing import TYPE_CHECKING

from awp_celery.usercode.loading import awaited, function_named

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import ValidatorJob, Verdict


def run_validator(job: "ValidatorJob") -> "Verdict":
    validator = function_named(job["name"])
    try:
        kept = awaited(validator(job["result"]))
    except ValueError as refusal:
        return {"result": job["result"], "problem": str(refusal) or "Its validator refuses it."}
    if kept is not None and not isinstance(kept, dict):
        raise TypeError(f"{job['name']} must return a dict or None, and returned a {type(kept).__name__}")
    return {"result": job["result"] if kept is None else kept, "problem": None}
