"""The meanings of the keys of a delegation loop."""

MEANINGS = {
    "DelegationLoop": {
        "manager": "Gives the folder of the manager's agent. Without it, the built-in manager runs.",
        "models": "Names the models of the manager and of its delegates.",
        "budget": (
            "Sets the caps on the loop and all its submanagers. A submanager is a delegate that runs a whole "
            "loop of its own."
        ),
        "worker_policy": "Says what delegates may do, and which of their settings the manager chooses.",
        "context_budget": (
            "Says how much of the state goes into a delegate's prompt. If it is written, it bounds what the "
            "manager is shown of each result too."
        ),
        "termination": "Says when a loop that makes no progress is stopped.",
        "validation": "Says when a model checks each delegate's result.",
        "history": "Says how much of the earlier rounds the manager is shown.",
        "logging": "Says how the loop is logged to files.",
        "critique": "Has a critic score each delegate's result, and has one with a critical defect repaired.",
        "planning": "Lets the manager divide the task into subtasks before it delegates.",
        "diagnosis": "Lets the manager state and test hypotheses on why a round went badly.",
        "budget_reservation": (
            "Divides the budget into stages, and tells the manager which one the run is in. This is advice, and "
            "reserves nothing."
        ),
        "decision_journal": "Shows the manager its own earlier decisions, and what came of them.",
        "forbidden_inheritance_keys": (
            "Lists the state entries, by name or by a pattern such as `pay*`, that a submanager and all below "
            "it never get."
        ),
        "blackboard_enabled": (
            "Gives the manager and its delegates a board. Delegates post to it with `board.post`, and read it "
            "with `board.read`."
        ),
        "blackboard_auto_post": "Posts each delegate's status, confidence and summary to the board after its round.",
        "digest_enabled": (
            "Makes a digest of key facts and open questions after each round, with no model. The manager is "
            "shown the latest, and delegates get `digest.fetch`."
        ),
        "digest_mode": "Says whether a model writes the digests.",
        "digest_max_depth": "The manager is shown the digests of its submanagers down to this many levels.",
        "auto_curation_enabled": (
            "Keeps facts, mistakes and descriptions of generated tools when a run ends, and shows them to the "
            "manager of the next run of this workflow and tenant. Turn it off where runs must learn nothing of "
            "each other."
        ),
        "trace_enabled": "Asks for every prompt and reply to be recorded.",
        "manager_context_budget_tokens": (
            "The manager's prompt is fitted to this many tokens, counted at 4 characters each. Results fill up "
            "to about half of it, or of the model's context if that is less."
        ),
        "manager_context_compress_threshold": (
            "Once the manager's prompt passes this share of `manager_context_budget_tokens`, the state is left "
            "out and the rest shrinks towards 60%. The task is never cut."
        ),
        "pipeline_critique_planning": "Asks for the manager's next prompt to be built while the critics work.",
        "parallel_gate_chain": (
            "Runs the gates from `syntax_compile` to `success_criteria` at once. Gates are the checks of the "
            "manager's final answer, and their verdicts stay the same."
        ),
        "token_budget_reservation": "Asks for tokens to be reserved before each model call.",
        "strict_criteria": (
            "Rejects a final answer while a list item of the task names a file that is absent, or quotes text "
            "that is absent."
        ),
    },
    "LoopModels": {
        "manager": (
            "Names the manager's model. `--manager-model` wins over it, and it wins over the manager's agent "
            "file and `--model`."
        ),
        "worker": (
            "Names the model of delegates, repairs and validators. `--worker-model` wins over it. Without "
            "either, they use a model that was named for the manager, else `LLM_MODEL`."
        ),
    },
    "LoopBudget": {
        "max_loops": "The manager may take this many turns.",
        "max_total_workers": "The loop may start this many delegates in all. Each repair counts as one.",
        "max_total_tokens": "The loop's model calls may use this many tokens. 0 is no cap.",
        "max_wall_time": "The loop may take this many seconds from the start of its first step. 0 is no cap.",
        "max_tool_calls": "The manager and the delegates may make this many tool calls in all. 0 is no cap.",
        "max_depth": (
            "Submanagers may be nested this many levels deep, and a deeper one runs as a plain delegate. It may "
            "be at most 10, and `validate` warns above 5."
        ),
        "max_concurrent_submanagers": (
            "At most this many submanagers run at once. Further ones of the top manager wait, and deeper ones "
            "run as plain delegates."
        ),
        "max_total_submanagers_per_run": (
            "A run may start this many submanagers at all levels together. Further ones run as plain delegates."
        ),
        "max_parallel_workers": "At most this many delegates of a round run at once.",
        "max_workers_per_iteration": (
            "A round holds at most this many delegates, and the manager is told of those that were not run. 0 "
            "is no cap."
        ),
        "max_rejected_completions": (
            "The run ends `partial` after this many equal rejections of the manager's answer with no round "
            "between them."
        ),
        "min_loops_per_subtask": (
            "The manager is warned when it has fewer turns left than this many for each open subtask, and two "
            "to spare."
        ),
    },
    "DelegatePolicy": {
        "enforced": "Sets what holds for every delegate, whatever the manager asks for.",
        "manager_controlled": (
            "Lists the fields of a delegation that the manager may choose. One that is left out keeps its usual "
            "value, whatever the manager asks for."
        ),
    },
    "EnforcedPolicy": {
        "forbidden_tools": (
            "Lists the tools, by name or pattern, that no delegate may call. A list of your own replaces the "
            "default, and forbidding `shell.execute` forbids `terminal.execute` too."
        ),
        "sandbox": (
            "Limits the code that delegates write. These values, and their defaults, replace those of the "
            "workflow's `sandbox` section."
        ),
        "codemode": "Limits the tools that delegates generate.",
        "rate_limiting": "Limits how fast delegates call models.",
    },
    "DelegateSandbox": {
        "type": (
            "`subprocess`, `venv` and `none` all run code in the worker's sandbox. With `docker`, `wasm` or "
            "`isolate`, code is refused."
        ),
        "max_memory_mb": "All processes of one call may use this many megabytes of memory together.",
        "max_cpu_seconds": "All processes of one call may use this many seconds of processor time together.",
        "network": "Gives delegates' code the worker's whole network, including loopback and private addresses.",
    },
    "DelegateCodeMode": {
        "max_tools_per_worker": "Each delegate may generate at most this many tools. The manager may allow fewer.",
    },
    "DelegateRateLimit": {
        "max_llm_calls_per_minute": (
            "The loop's delegates may together make this many model calls in any 60 seconds. Further calls "
            "wait, and 0 is no limit."
        ),
    },
    "Termination": {
        "enabled": (
            "Stops a loop that has stalled, or whose results have stopped changing. A loop whose rounds keep "
            "doing new work is never stopped for either."
        ),
        "window": "A stall is judged over this many of the latest turns.",
        "min_confidence_delta": (
            "It is one sign of a stall when confidence moves by less than this over the window. The other sign "
            "is findings that are over 85% alike."
        ),
        "action": (
            "`warn_then_stop` stops the loop on both signs of a stall, or on one sign twice in a row. `stop` "
            "stops it on one sign, and `warn` only warns the manager."
        ),
        "strategy_switching": "Has the manager try other approaches before a stall stops the loop.",
    },
    "StrategySwitching": {
        "enabled": "Makes each stall bring the next of `strategies`, until none is left.",
        "strategies": "Lists the approaches that the manager is told to try, in order.",
    },
    "DelegateValidation": {
        "deterministic": "Chooses the checks that need no model.",
        "llm": (
            "Has a model check each result that has passed the plain checks. The confidence that it gives "
            "replaces the result's own."
        ),
    },
    "DeterministicValidation": {
        "always": "Asks for every result to be checked.",
        "checks": "Lists the checks to make.",
    },
    "ModelValidation": {
        "enabled": "Turns the model's check on. It costs a model call for each result that it checks.",
        "skip_when_confidence_above": "A result whose confidence is above this is not checked by a model.",
        "skip_when_budget_remaining_below": (
            "No result is checked by a model once less than this share of the budget is left."
        ),
    },
    "History": {
        "full_results_window": (
            "The manager is shown the results of this many of the latest rounds, and a summary of earlier ones. "
            "While it has a digest, the number is at most 3."
        ),
        "rolling_summary": "Asks for older rounds to be summed up.",
        "persist_to_disk": "Asks for the history to be written to files.",
    },
    "LoopLogging": {
        "format": "Names the format of the log files.",
        "persist_artifacts": "Asks for what delegates make to be saved with the log.",
    },
    "Critique": {
        "enabled": "Has a critic score each completed result from 0 to 1, and list its defects.",
        "mode": "Says whether the critic is an agent of its own.",
        "model": "Names the critic's model. Without it, the critic uses the delegates' model.",
        "max_repair_attempts": (
            "A result with a critical defect is repaired at most this many times. Repairs stop sooner if one "
            "fails, scores lower or changes nothing."
        ),
        "repair_budget_fraction": "Repairs stop once they have used this share of the token cap.",
        "pattern_memory": "Passes the critics' last 10 lessons on to later delegates.",
        "min_score_to_complete": (
            "The manager's answer is rejected while the latest mean score is under this. That is waived, with a "
            "warning, after 3 rejections or if the file that the task asks for exists."
        ),
        "min_score_to_delegate": (
            "New subtasks are held back while the latest mean score is under this. 0 holds nothing back."
        ),
        "max_delegation_blocks": "`min_score_to_delegate` holds subtasks back in at most this many turns.",
        "defect_categories": "Lists the categories into which the critic is told to sort defects.",
        "defect_category_diagnose_threshold": (
            "The manager is warned once one category of defect has come up this many times, with no score of "
            "0.7 between."
        ),
        "defect_category_hard_cap": (
            "The run ends `partial` once one category has come up this many times for each result of the round. "
            "It goes on if the round did new work that has no critical defect and scores enough to complete."
        ),
        "phase_aware_incomplete": (
            "Counts defects of the category `incomplete` for less while much of the plan has not been "
            "attempted."
        ),
    },
    "Planning": {
        "enabled": (
            "Lets the manager make a plan. The first plan stands, and later ones only change which open "
            "subtasks go to a submanager."
        ),
        "max_subtasks": "A plan keeps only this many subtasks, from its start, and the manager is told of that.",
        "plan_commit_mode": (
            "With `strict`, the manager may plan once between rounds. With any other value, it may plan twice."
        ),
    },
    "Diagnosis": {
        "enabled": (
            "Lets the manager spend a turn on hypotheses, which delegates then test. A run may have a quarter "
            "as many diagnoses as `max_loops`, and at least 3."
        ),
        "max_hypotheses": "This many of a diagnosis's likeliest hypotheses are kept.",
        "confidence_threshold": "A diagnosis is suggested after a round whose confidence is below this.",
    },
    "BudgetReservation": {
        "enabled": (
            "Tells the manager in each turn which stage its most used resource is in, and when a stage is "
            "nearly over."
        ),
        "phases": "Lists the stages of the budget, in the order in which they are spent.",
    },
    "BudgetStage": {
        "name": "Gives the name by which the manager is told of the stage.",
        "fraction": "Gives the stage's share of the budget. The shares are scaled if they do not add up to 1.",
        "description": "Tells the manager what to do during the stage.",
    },
    "DecisionJournal": {
        "enabled": "Adds the manager's latest decisions to its prompt.",
        "max_entries": "The prompt shows this many decisions, and never more than 10.",
    },
}
