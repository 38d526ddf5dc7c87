"""The meanings of the keys under `observability`."""

_TELEMETRY = {
    "endpoint": "Gives the address to which the records are sent.",
    "export": "Says how the records are written to a file.",
}

MEANINGS = {
    "Observability": {
        "tracing": "Says how spans are exported.",
        "metrics": "Says how metrics are collected.",
        "audit": "Sets up the audit trail, a record of the run in which each entry holds the hash of the one before.",
        "logging": "Says how the workflow logs. Keys that start with `log_` are accepted here too.",
        "health": "Sets up health checks.",
        "output_contract": "Chooses the checks that the gate `l0` makes of the files that a manager delivers.",
        "evaluation": (
            "Scores the answer of a manager or of a graph, and says what follows a low score. Child runs are "
            "not scored."
        ),
    },
    "Export": {
        "format": "Names the format of the exported file.",
        "path": "Says where that file is written.",
    },
    "Tracing": {
        **_TELEMETRY,
        "enabled": "Asks for spans.",
        "exporter": "Names what exports the spans.",
        "sample_rate": "States the share of runs that are traced.",
        "propagation": "Names the format in which a trace is passed on.",
        "service_name": "Names the service in the spans.",
    },
    "Metrics": {
        **_TELEMETRY,
        "enabled": "Asks for metrics.",
        "collector": "Names what collects the metrics.",
        "export_interval": "States how many seconds pass between exports.",
        "include": "Lists the metrics to collect.",
        "custom_metrics": "Declares metrics of your own.",
    },
    "Audit": {
        **_TELEMETRY,
        "enabled": (
            "Gives each run an audit trail. `awp-celery audit` prints it, and `run` writes it to `data/audit/` "
            "in the output folder."
        ),
        "format": "Names the trail's format.",
        "hash_chain": "Asks for each entry to hold the hash of the one before.",
        "include_events": (
            "Lists the events that the trail has, by name, category or pattern, such as `tool.call` or "
            "`approval`. An empty list means all of them."
        ),
        "include_inputs": (
            "Adds the task, the starting state, steps' inputs, signals' payloads and the first 300 characters "
            "of each tool call's arguments."
        ),
        "include_outputs": "Adds results, and the digests of changed files.",
        "path": "Names the folder for the trail.",
        "storage": "Says where the trail is kept.",
        "retention_days": "States for how many days the trail is kept.",
    },
    "Logging": {
        "level": "States the lowest level that is logged.",
        "format": "Names the format of the log.",
        "destination": "Says where the log goes.",
        "path": "Names the log's file.",
    },
    "Health": {
        "enabled": "Asks for health checks.",
        "readiness": "Describes the check that the workflow is ready.",
        "liveness": "Describes the check that the workflow is alive.",
        "checks": "Lists further checks.",
    },
    "OutputChecks": {
        "enabled": "Turns the checks on.",
        "checks": (
            "Lists the built-in checks to make, and `default` stands for all of them. They are "
            "`no_placeholder`, `no_text_loop`, `file_size_delta`, `no_duplicate_headings`, "
            "`balanced_delimiters` and `json_valid_if_claimed`."
        ),
        "extra": "Lists checks of your own. They are trusted code, like `agent.py`.",
    },
    "ExtraCheck": {
        "name": "Names the check in the gate's verdict.",
        "implementation": (
            "Names the check as `module:function`, which is given a file's path, its content and a context, and "
            "returns `ok`, `reason` and `severity`. A class with a `check` method works too. If it cannot be "
            "imported, the run ends `partial`."
        ),
    },
    "Evaluation": {
        "enabled": "Turns scoring on. `--eval` turns it on for one run, whatever this says.",
        "metrics": "Lists the parts of the score, which is their weighted mean, from 0 to 1.",
        "thresholds": (
            "Sets the scores at which an answer is accepted, repaired or failed. `accept` must be the highest, "
            "and `fail` the lowest."
        ),
        "step_scores": "Says whether each delegate's result is scored too. Those scores decide nothing.",
        "retry_policy": "Says what is done about a low score.",
        "rubric_judge": (
            "Sets up the model that scores metrics of the kind `rubric_judge`. It spends the run's budget."
        ),
        "artifact_path": "Names the folder to which scores are written.",
    },
    "Metric": {
        "name": "Names the metric in the run's `_evaluation`.",
        "kind": (
            "`deterministic_test` scores 1 if `expr` holds. `deterministic_assertion` and `policy_score` score "
            "the share of `assertions` that hold. `budget_utility` scores the share that is left of the most "
            "used cap, and `rubric_judge` asks a model to score by `rubric`. The other values are the "
            "specification's names for these, and get a warning."
        ),
        "weight": "Gives the metric's weight in the mean.",
        "params": (
            "Holds the `expr`, `assertions` or `rubric` that the kind needs. An expression is written like a "
            "node's `when`, over `result` and `state`, and is false if it cannot be evaluated."
        ),
    },
    "Thresholds": {
        "accept": "An answer that scores at least this is accepted.",
        "retry": (
            "An answer that scores at least this, but under `accept`, is accepted with a warning. A lower score "
            "leads to `actions.below_retry`."
        ),
        "fail": "A score under this leads to `actions.below_fail`.",
    },
    "StepScores": {
        "enabled": "Turns the scoring of delegates' results on.",
        "hooks": (
            "With `worker_result` in this list, every delegate's result is scored, also by the judge. The final "
            "answer is always scored, and a generated tool never is."
        ),
    },
    "RepairPolicy": {
        "enabled": "Lets a low score lead to a repair or a failure. Without it, a low score only gives a warning.",
        "max_repairs": (
            "An answer is repaired at most this many times. After that it is accepted with a warning, unless "
            "its score is under `thresholds.fail`, which fails the run."
        ),
        "actions": "Says what follows each kind of low score, while repairs remain.",
    },
    "ScoreActions": {
        "below_retry": (
            "Says what follows a score from `fail` up to `retry`. `retry_with_repair` tells the manager what "
            "fell short, or runs a graph's final nodes again with that feedback. `fail_workflow` fails the run "
            "with the reason `eval_fail`."
        ),
        "below_fail": "Says what follows a score under `fail`. It takes the same values as `below_retry`.",
    },
    "RubricJudge": {
        "model": "Names the judge's model. Without it, the model that did the work is the judge.",
        "temperature": "Sets the temperature of the judge's calls.",
    },
}
