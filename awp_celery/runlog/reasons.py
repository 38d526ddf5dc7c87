"""The reasons for which a step or a run ends as it does, or waits. The values are stored, and users match on them.

A field that holds a reason is typed as `str`, for two causes. What is read back from a log is plain text. And a few
reasons are put together from a name, such as `invariant_file_exists_violated`, or are the name of a quota that was met.
"""

from enum import StrEnum


class Reason(StrEnum):
    # A step failed.
    TIMEOUT = "timeout"
    CRASHED = "crashed"
    INVALID_INPUT = "invalid_input"
    INVALID_OUTPUT = "invalid_output"
    LOAD_ERROR = "load_error"
    PROVIDER_ERROR = "provider_error"
    CIRCUIT_OPEN = "circuit_open"
    WORKER_LOST = "worker_lost"
    REVOKED = "revoked"
    OUTCOME_UNKNOWN = "outcome_unknown"
    EXECUTOR_REFUSED = "executor_refused"
    QUARANTINE_REFUSED = "quarantine_refused"
    REPLAY_DIVERGED = "replay_diverged"
    CHILD_UNFINISHED = "child_unfinished"
    NO_MAJORITY = "no_majority"

    # A cap held a step or a run back.
    BUDGET_EXHAUSTED = "budget_exhausted"
    REPAIR_BUDGET_EXHAUSTED = "repair_budget_exhausted"
    NO_PRICE = "no_price"

    # A step was skipped or cancelled.
    CANCELLED = "cancelled"
    SUPERSEDED = "superseded"
    DISABLED = "disabled"
    CONDITION_FALSE = "condition_false"
    PRUNED = "pruned"
    DEPENDENCY_FAILED = "dependency_failed"
    DEPENDENCY_SKIPPED = "dependency_skipped"

    # A phase failed. The names are AWP's.
    DETERMINISTIC_FAILURE = "deterministic_failure"
    DETERMINISTIC_TIMEOUT = "deterministic_timeout"
    PHASE_TIMEOUT = "phase_timeout"

    # A run ended for a cause of its own.
    ABORTED = "aborted"
    REFUSED = "refused"
    INVALID_WORKFLOW = "invalid_workflow"
    INTERNAL_ERROR = "internal_error"
    EVAL_FAIL = "eval_fail"

    # A delegation loop ended without an accepted answer. The names are AWP's.
    FAIL = "fail"
    MANAGER_FAIL_GRACEFUL = "manager_fail_graceful"
    MANAGER_PARSE_FAILURE = "manager_parse_failure"
    CIRCUIT_BREAKER_MANAGER_FAILURES = "circuit_breaker_manager_failures"
    STALL_DETECTED = "stall_detected"
    FORCED_CONVERGENCE = "forced_convergence"
    PLAN_LOOP_STALL = "plan_loop_stall"
    DEFECT_CATEGORY_CAP = "defect_category_cap"
    MAX_REJECTED_COMPLETIONS = "max_rejected_completions"
    QUALITY_GATE_FAILED = "quality_gate_failed"
    GATE_UNAVAILABLE = "gate_unavailable"

    # A step waits. The Lua scripts give most of these.
    SIGNAL = "signal"
    APPROVAL = "approval"
    TIMER = "timer"
    CHILD = "child"
    MESSAGE = "message"
    QUESTION = "question"
    BUDGET = "budget"
    SUBMANAGERS = "submanagers"
    RATE_LIMITED = "rate_limited"
    OUTAGE = "outage"
    TENANT_LIMIT = "tenant_limit"
    LAST_TRY = "last_try"
    SHUTDOWN = "shutdown"
    NEWER_FORMAT = "newer_format"


# The reasons that are put together, each with its meaning and its remedy.
COMPOSED = {
    "invariant_KIND_violated": "A phase ran, and broke one of its invariants. KIND is the kind of the first that "
    "broke, such as `file_exists`.\n\nRead the message, and correct the phase's function or the invariant.",
    "stall_detected_CAUSE": "The manager went round in circles. CAUSE is `plan_loop`, `diagnose_loop` or "
    "`repeated_delegations`.\n\nRead its turns with `trace`. Make the task more concrete, or use a stronger model.",
    "max_QUOTA": "An agent was refused more nodes or another agent. The reason is the key of `orchestration.growth` "
    "that was met, such as `max_depth` or `max_spawns`.\n\nRaise that key, or have the agents ask for less.",
}
