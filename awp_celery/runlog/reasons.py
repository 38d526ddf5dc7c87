"""The reasons for which a step or a run ends as it does, or waits. The values are stored, and users match on them.

The string below each gives its meaning and then its remedy. The reference is made from those.

A field that holds a reason is typed as `str`, for two causes. What is read back from a log is plain text. And a few
reasons are put together from a name, such as `invariant_file_exists_violated`, or are the name of a quota that was met.
"""

from enum import StrEnum


class Reason(StrEnum):
    # A step failed.
    TIMEOUT = "timeout"
    """It passed its own time limit or the run's, or the signal that it waited for did not come in time.

    Raise the step's timeout, or the setting `timeout_factor` for a slow model. If the run's time ran out, retry it.
    """
    CRASHED = "crashed"
    """Its code raised an exception, or its process died.

    Read the message and what `trace` shows that it printed, and mend the code.
    """
    INVALID_INPUT = "invalid_input"
    """The state lacks what it needs, or holds it in the wrong form.

    Give the value that the message names, or mend the node that should produce it.
    """
    INVALID_OUTPUT = "invalid_output"
    """Its result was refused, such as for not fitting the agent's contract. The step's `raw` holds the last reply.

    Retry. If it happens again, make the prompt clearer or the contract looser, or use a stronger model.
    """
    LOAD_ERROR = "load_error"
    """Its code cannot be imported or constructed.

    Install on the workers what the message says is missing and retry, or mend the code.
    """
    PROVIDER_ERROR = "provider_error"
    """A model call failed. The key was bad, the account had no credit, the request was refused, or an outage lasted
    too long.

    Do what the message says, such as adding credit, and retry.
    """
    CIRCUIT_OPEN = "circuit_open"
    """The agent has failed too often in a row, so the workflow's circuit breaker let no call through.

    Mend the cause of the earlier failures, and retry once `reset_timeout` has passed.
    """
    WORKER_LOST = "worker_lost"
    """Its process died three times in a row with no progress.

    Read the worker's log. The usual cause is a lack of memory. Then retry.
    """
    REVOKED = "revoked"
    """Its Celery task was revoked or terminated.

    Retry if that was not meant.
    """
    OUTCOME_UNKNOWN = "outcome_unknown"
    """Its executor, which is an outside program that does an agent's work, was started, and no result was recorded.
    It may have acted.

    Find out what it did before you retry.
    """
    EXECUTOR_REFUSED = "executor_refused"
    """The step may only read, and its executor can change things.

    Give that work to an agent with no such executor.
    """
    QUARANTINE_REFUSED = "quarantine_refused"
    """An untrusted agent may only read, and it named code mode or a tool that writes.

    Take that tool from the agent, and let a trusted one act on its result.
    """
    REPLAY_DIVERGED = "replay_diverged"
    """After each wait, its code asked for something other than what it had asked for before.

    Keep the time and random values out of prompts and tool arguments, or get them from a function marked `once`.
    """
    CHILD_UNFINISHED = "child_unfinished"
    """A run that it started, such as a subworkflow, did not complete.

    Read the runs in the step's `child_runs`, mend their cause, and retry the parent.
    """
    NO_MAJORITY = "no_majority"
    """A vote among the items of a fan-out was tied.

    Use an odd number of items, or another way to combine them.
    """

    # A cap held a step or a run back.
    BUDGET_EXHAUSTED = "budget_exhausted"
    """A cap on tokens, dollars, tool calls, agents or turns left no room for the next piece of work.

    Retry with a higher cap. The new cap is a total, which counts what was used.
    """
    REPAIR_BUDGET_EXHAUSTED = "repair_budget_exhausted"
    """Repairs of criticised results have used their share of the token cap.

    Raise `repair_budget_fraction` or the token cap, if you want more repairs.
    """
    NO_PRICE = "no_price"
    """The run has a dollar cap, and the model has no known price.

    Give its price in the setting `prices`, and retry.
    """

    # A step was skipped or cancelled.
    CANCELLED = "cancelled"
    """Someone cancelled the run, or the step was stopped with it.

    Retry to go on from where it stopped.
    """
    SUPERSEDED = "superseded"
    """Another item of the fan-out finished first, so this one was no longer needed.

    Nothing is wrong.
    """
    DISABLED = "disabled"
    """The workflow turns the node off.

    Enable the node if it should run.
    """
    CONDITION_FALSE = "condition_false"
    """The node's condition did not hold.

    If it should have run, compare the condition with the run's state.
    """
    PRUNED = "pruned"
    """A router chose another branch.

    Nothing is wrong, and the run can still be `complete`.
    """
    DEPENDENCY_FAILED = "dependency_failed"
    """A node that it depends on failed, or was cut short by a cap or a provider.

    Mend that node's cause and retry, which runs both.
    """
    DEPENDENCY_SKIPPED = "dependency_skipped"
    """A node that it depends on was skipped.

    Look at that node's reason.
    """

    # A phase failed. The names are AWP's.
    DETERMINISTIC_FAILURE = "deterministic_failure"
    """A phase, which is a function that runs with no model, raised, crashed, or returned a non-zero `exit_code` with
    no invariant about it.

    Read the message, and mend the function.
    """
    DETERMINISTIC_TIMEOUT = "deterministic_timeout"
    """A phase passed its `timeout_s`.

    Raise that key, or make the function quicker.
    """
    PHASE_TIMEOUT = "phase_timeout"
    """A phase passed its `max_wall_time_s`, which overrides `timeout_s`.

    Raise that key, or make the function quicker.
    """

    # A run ended for a cause of its own.
    ABORTED = "aborted"
    """A node went wrong, and the workflow says that this ends the whole run. The steps that were stopped for it have
    this reason too.

    Mend the cause in the node that the message names, and retry.
    """
    REFUSED = "refused"
    """The run was sent as the Celery task `awp.submit`, and its arguments were refused.

    Correct what the message names, and submit it under a new id.
    """
    INVALID_WORKFLOW = "invalid_workflow"
    """The worker could not read the workflow that the run was submitted with.

    Run `validate` with the release that the workers have, and mend what it reports.
    """
    INTERNAL_ERROR = "internal_error"
    """The engine itself raised an exception. This is a fault in awp-celery.

    Report it, with the message and the run's events.
    """
    EVAL_FAIL = "eval_fail"
    """The result's score was below the workflow's threshold for failing.

    Read the scores under `_evaluation` in the state. Improve the workflow, or lower the threshold.
    """

    # A delegation loop ended without an accepted answer. The names are AWP's.
    FAIL = "fail"
    """The manager gave up, with no useful work done.

    Read its explanation in the message. Give it the tools or the facts that it lacked.
    """
    MANAGER_FAIL_GRACEFUL = "manager_fail_graceful"
    """The manager gave up after some useful work, which is kept.

    Read its explanation in the message, and use the partial result or narrow the task.
    """
    MANAGER_PARSE_FAILURE = "manager_parse_failure"
    """The manager's last turn gave no decision that could be used.

    Read the reply with `trace`. Allow more turns, or use a stronger model for the manager.
    """
    CIRCUIT_BREAKER_MANAGER_FAILURES = "circuit_breaker_manager_failures"
    """Five of the manager's turns in a row gave no decision that could be used.

    Read the replies with `trace`, and use a stronger model for the manager.
    """
    STALL_DETECTED = "stall_detected"
    """The manager's turns did no new work, and its confidence or its findings stood still.

    Make the task more concrete, or loosen the loop's `termination`.
    """
    FORCED_CONVERGENCE = "forced_convergence"
    """The manager went on delegating after two rounds that did no new work and had nearly the same outcome.

    Use the partial result, or say in the task when the work is done.
    """
    PLAN_LOOP_STALL = "plan_loop_stall"
    """The manager's plan was refused, and it had no open subtask to go on with.

    Read the plans with `trace`. Make the task more concrete, or use a stronger model.
    """
    DEFECT_CATEGORY_CAP = "defect_category_cap"
    """The critics kept finding the same category of defect.

    Address that defect in the task or the prompts, or raise `defect_category_hard_cap`.
    """
    MAX_REJECTED_COMPLETIONS = "max_rejected_completions"
    """A gate, which is a check of the manager's answer, rejected it in the same way too often.

    Read the `metric.gate` events. Mend what is rejected, or raise `budget.max_rejected_completions`.
    """
    QUALITY_GATE_FAILED = "quality_gate_failed"
    """The same happened at a gate that checks the content of files, from `syntax_compile` to `smoke_test`.

    Read the `metric.gate` events for the file and its fault.
    """
    GATE_UNAVAILABLE = "gate_unavailable"
    """A gate could not be run, such as a smoke test where code may not be run.

    Supply what the message says is missing, or turn that gate off.
    """

    # A step waits. The Lua scripts give most of these.
    SIGNAL = "signal"
    """It waits for a signal.

    Send it with `awp-celery signal`. `status` shows its name.
    """
    APPROVAL = "approval"
    """It waits for a person to approve a tool call.

    List it with `awp-celery waits`, and answer with `signal` or in the console.
    """
    TIMER = "timer"
    """It waits for a time to pass.

    It goes on by itself.
    """
    CHILD = "child"
    """It waits for a run that it started.

    If that takes long, read the runs in the step's `child_runs`.
    """
    MESSAGE = "message"
    """It waits for a message from another agent.

    It goes on when one comes, or when its wait times out.
    """
    QUESTION = "question"
    """It has asked the agent that spawned it a question.

    It goes on when that agent answers, or when its wait times out.
    """
    BUDGET = "budget"
    """What is left of a cap is reserved by other work that is under way.

    It goes on as that work ends. A higher cap lets more run at once.
    """
    SUBMANAGERS = "submanagers"
    """As many submanagers are running as the workflow allows at one time.

    It goes on when one of them ends.
    """
    RATE_LIMITED = "rate_limited"
    """The provider answered 429, or a throttle of the workflow or of `model_limits` is full.

    It goes on by itself. If it happens often, raise the limit that is met.
    """
    OUTAGE = "outage"
    """The provider is down or cannot be reached.

    It goes on when the provider answers, and fails after `model_outage_seconds`.
    """
    TENANT_LIMIT = "tenant_limit"
    """The tenant has as many steps running as its `concurrency` allows.

    It goes on in its turn. Raise the limit in the setting `tenants` to run more at once.
    """
    LAST_TRY = "last_try"
    """Its process has died twice, so it waits for a process of its own. A worker runs four of those at a time.

    It goes on in its turn. Look in the worker's log for why it died.
    """
    SHUTDOWN = "shutdown"
    """Its worker was stopped, and handed it back.

    It goes on when a worker takes it, so see that one is running.
    """
    NEWER_FORMAT = "newer_format"
    """A later release wrote the run, and the worker that took the step cannot read it.

    Upgrade the workers.
    """


# The reasons that are no members, since they are put together or only a Lua script names them. Each is here
# with its meaning and its remedy.
COMPOSED = {
    "invariant_KIND_violated": "A phase ran, and broke one of its invariants. KIND is the kind of the first that "
    "broke, such as `file_exists`.\n\nRead the message, and correct the phase's function or the invariant.",
    "stall_detected_CAUSE": "The manager went round in circles. CAUSE is `plan_loop`, `diagnose_loop` or "
    "`repeated_delegations`.\n\nRead its turns with `trace`. Make the task more concrete, or use a stronger model.",
    "max_QUOTA": "An agent was refused more nodes or another agent. The reason is the key of `orchestration.growth` "
    "that was met, which is `max_depth`, `max_spawns` or `max_nodes`."
    "\n\nRaise that key, or have the agents ask for less.",
    "spawn_unaffordable": "An agent was refused a spawn, because the budget that it asked for was more than the run "
    "had free.\n\nRaise the run's cap or lower the spawn's `budget`, and fork the run or submit it again.",
}
