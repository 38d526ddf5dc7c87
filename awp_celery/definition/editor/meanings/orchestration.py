"""The meanings of the keys under `orchestration`, but for those of a delegation loop."""

MEANINGS = {
    "Orchestration": {
        "engine": (
            "`dag` runs the nodes of `graph` and then `phases`. `delegation_loop` lets a manager decide what to "
            "run, round by round."
        ),
        "graph": "Lists the nodes. Each runs the agent in `agents/ID/`, unless it has a `type` or a `subworkflow`.",
        "phases": (
            "Lists Python functions that run after the graph, with no model. They run one at a time, in the "
            "order of their dependencies."
        ),
        "execution": "Sets the order of the nodes, how many run at once, and the timeouts and retries.",
        "run_budget": (
            "Sets the caps on a whole run. The lowest cap that is written here or given at submit holds. The "
            "defaults apply only to a graph that has this section, and never to a delegation loop."
        ),
        "growth": (
            "Limits the agents that other agents add to the graph or spawn. Only the outermost workflow's "
            "section is read."
        ),
        "context_budget": (
            "Says how much of the state goes into the prompt of a graph's agent. A delegation loop has a "
            "section of its own."
        ),
        "delegation_loop": (
            "Sets up the manager, its budget and the rules for its delegates, under the engine "
            "`delegation_loop`."
        ),
        "subworkflows": (
            "Gives names to workflow folders inside this one, so that a node's `subworkflow` can use the name."
        ),
        "degradation": "Names, for single nodes, an agent that stands in once the node has failed its last retry.",
    },
    "Node": {
        "id": (
            "Names the node, in snake case and up to 48 characters. No two nodes may share an id, and none may "
            "be called `task`."
        ),
        "agent": "Gives the agent's name or folder, if the agent is not in `agents/ID/`.",
        "description": "Says what the node is for. The judges of a `tournament` node are shown it, and judge by it.",
        "enabled": "If this is false, the node is skipped. An expression here is read as `when`.",
        "depends_on": (
            "Lists the nodes that must end first. A bare id only orders the two nodes, so this one runs even if "
            "that one failed."
        ),
        "when": (
            "The node is skipped unless this Python expression over `state` is true, as in `state.analyst.risk "
            "> 0.3`. If it cannot be evaluated, the node runs and the run gets a warning."
        ),
        "share_input": (
            "Lists what this node asks to see under `selective` or `isolated` sharing, as names such as "
            "`analyst.risk`, or as a map from a node to its fields. It also chooses what a child run with no "
            "`input_mapping` is given."
        ),
        "share_output": (
            "Lists the fields of this node's result that others see under `selective` sharing. It also chooses "
            "what comes back from a child run with no `output_mapping`."
        ),
        "on_failure": (
            "Says what follows the node's last failed attempt, in place of `execution.error_handling.default`. "
            "It takes the same values."
        ),
        "retry": (
            "A failed node is tried again this many times. If this is absent or 0, "
            "`execution.error_handling.max_retries` applies, so write `{max_attempts: 1}` for no retry."
        ),
        "timeout": (
            "Each step of the node may work for this many seconds, or for a time such as `90s`, `5m`, `2h` or "
            "`3d`. It replaces `execution.timeout.per_agent`. A `wait` node that meets it fails."
        ),
        "loop": "Runs the node in several passes, each of which sees the result of the one before.",
        "fan_out": "Runs the node once for each item of a list in the state, and joins the results.",
        "type": (
            "An `agent` node runs its agent, and a `delegation_loop` node runs a manager as a child run. A "
            "`wait` node waits for a signal or a time, and a `classify` node lets its agent pick a branch. A "
            "`tournament` picks the best of several answers, and a `reduce` node joins results with no model."
        ),
        "config": "Sets up the loop of a `delegation_loop` node.",
        "subworkflow": (
            "Runs a workflow folder inside this one as a child run, which succeeds or fails as a unit. Give its "
            "path, or a name from `orchestration.subworkflows`."
        ),
        "input_mapping": (
            "Says what the child run is given. Each entry maps a name in the child's state, which may be "
            "`task`, to a path in this run's state."
        ),
        "output_mapping": (
            "Says what comes back from the child run. Each entry maps a name in the node's result to a path in "
            "the child's state."
        ),
        "budget_fraction": (
            "Reserves this share of the budget that is left for the node's child run, as its ceiling. Without "
            "it, the child draws on this run's budget as it needs."
        ),
        "untrusted": (
            "Quarantines a node that reads what an outsider wrote. It then has only tools that change nothing, "
            "and its result is labelled as untrusted in later prompts."
        ),
        "signal": "Names the signal that a `wait` node waits for. The signal's payload becomes the node's result.",
        "duration": "A `wait` node waits for this many seconds, or for a time such as `90s`, `5m`, `2h` or `3d`.",
        "until": "A `wait` node waits until this time, such as 2030-01-01T09:00:00Z. A time with no zone is in UTC.",
        "branches": (
            "Maps each label that a `classify` node's agent may give to the nodes that it lets run. The nodes "
            "of the other branches are skipped."
        ),
        "entrants": (
            "Lists the agents that compete in a `tournament` node. They run side by side with tools that only "
            "read, and one may be listed twice."
        ),
        "judge": "Names the agent that compares a tournament's answers, two at a time, until one is left.",
        "reducer": (
            "Says how a `reduce` node joins the results of the dependencies that succeeded. Give `concat`, "
            "`dedupe_lines`, `merge_json_arrays`, `count`, or your own `module:function` that takes a list."
        ),
        "field": (
            "Names the field of each result that a `reduce` node joins. Without it, the node takes a result's "
            "only field, or else all of it."
        ),
        "queue": (
            "Names the Celery queue whose workers take this node's steps, in place of the agent's "
            "`runtime.queue`. Waits and child runs stay on the run's queue."
        ),
    },
    "Dependency": {
        "agent": (
            "Gives the id of the node that must end first, and is required. If the key is spelt `id` and the "
            "entry has no condition or expression, that node must also have succeeded."
        ),
        "condition": (
            "With `success` or `failure`, this node runs only if that one ended so. With `always` it runs "
            "however that one ended, and with `expression` only `when` decides."
        ),
        "when": "This node is skipped unless this Python expression over `state` is true.",
    },
    "RetryRules": {
        "max_attempts": "The node gets at most this many attempts, counting the first.",
        "backoff": (
            "Says how the wait between attempts grows. `exponential` multiplies it by `backoff_base` each time, "
            "`linear` adds `backoff_base`, and `none` does not wait."
        ),
        "backoff_base": "The wait before the first retry is this many seconds.",
        "backoff_max": "No wait between attempts is longer than this many seconds.",
        "retryable_errors": (
            "Lists the classes of error that are retried. The classes are `timeout`, `rate_limit`, "
            "`server_error`, `validation_error` and `crash`."
        ),
        "non_retryable_errors": (
            "Lists the classes of error that are never retried, even if `retryable_errors` has them."
        ),
    },
    "NodeLoop": {
        "enabled": "Turns the loop on. A section with `type` or `condition` is on without it.",
        "max_iterations": "The node runs at most this many passes. Its result is that of the last one.",
        "until_condition": (
            "Despite its name, the loop goes on while this Python expression over `state` is true. Without one, "
            "a standard loop runs every pass."
        ),
        "mode": (
            "With `interactive`, a pass that asks a question waits for a signal with the answer, and later "
            "passes see both under `dialogue`. A pass with no question ends the loop, unless `until_condition` "
            "is true."
        ),
        "poll_interval": "States how many seconds pass between looks for an answer.",
        "prompt_field": (
            "Names the field of the result that holds an interactive pass's question. Without it, the field is "
            "`question`."
        ),
        "input_channel": (
            "Names the signal that answers an interactive pass. Without it, the signal has the node's id."
        ),
    },
    "FanOut": {
        "enabled": "Turns the fan-out on. A section with `source`, `variable` or `fan_in` is on without it.",
        "source_field": "Gives the path of the list in the state, such as `planner.topics`.",
        "variable": "Names the state entry under which each run of the agent sees its item.",
        "max_parallel": "At most this many items run at once.",
        "aggregation": (
            "The results are listed under `items`, in the order of the input, and `merge` adds nothing to that. "
            "`concat` adds each field as one list, and `reduce` adds the reducer's `result`. `first` takes the "
            "first to succeed and cancels the rest. `majority` takes the result that most items gave, and fails "
            "on a tie."
        ),
        "target_field": "Names a state entry that also gets the joined result.",
        "agent_template": "Names the agent that works on each item, in place of the node's own.",
        "field": "Names the field of each item's result that `majority` compares or `reduce` joins.",
        "reducer": "Says how `reduce` joins the items' results. It takes the same values as a node's `reducer`.",
    },
    "Execution": {
        "mode": (
            "`parallel` runs nodes side by side, and `adaptive` does the same. `sequential` runs one at a time, "
            "in the order of dependencies and then of the file. `conditional` also skips a node whose "
            "dependencies were all skipped."
        ),
        "scheduler": (
            "`levels` runs the graph layer by layer, and a layer sees the state as it was at its start. "
            "`ready_queue` starts each node as soon as its own dependencies have ended."
        ),
        "max_parallel_agents": (
            "At most this many nodes run at once. Without it, only the number of workers limits that."
        ),
        "timeout": "Limits how long a step and the whole run may take.",
        "error_handling": (
            "Says how a failed step is retried and what follows, for nodes that do not say so themselves. "
            "Delegates are retried by it too."
        ),
    },
    "Timeouts": {
        "per_agent": (
            "A step may work for this many seconds, or for 600 if this is absent. Time in a queue or in a wait "
            "does not count."
        ),
        "total": "The whole run may take this many seconds. If `max_wall_time` is also set, the lower one holds.",
        "idle": "States how many seconds a run may go without progress.",
    },
    "ErrorHandling": {
        "default": (
            "Says what follows a node's last failed attempt. With `continue`, `skip` or `retry`, the state gets "
            "the error and the graph goes on. `skip_dependents` also skips the nodes that depend on it, and so "
            "does `continue` under the spelling `on_error`. With `abort` or `stop`, nothing more starts and the "
            "run fails."
        ),
        "max_retries": (
            "A failed step is tried again this many times. An error that cannot improve, such as a bad key, is "
            "not retried."
        ),
        "retry_delay": "The first retry comes after this many seconds, and the wait doubles each time.",
        "fallback_agent": (
            "Names an agent that stands in for any node that has failed its last retry. Its result takes the "
            "node's place, with a warning."
        ),
        "on_final_failure": "Says what follows the last failed attempt.",
    },
    "RunBudget": {
        "max_wall_time": "The run may take this many seconds from the start of its first step. 0 is no cap.",
        "max_total_tokens": "The run's model calls may use this many tokens, counting both input and output.",
        "max_tool_calls": "The run's agents may make this many tool calls in all.",
        "max_agent_runs": (
            "The run may start this many agents. A delegate counts as one, and so does a node, even if it loops "
            "or fans out."
        ),
        "max_cost_usd": (
            "The run's model calls may cost this many US dollars. If this is written, a model with no known "
            "price is refused."
        ),
        "enabled_limits": (
            "Lists the caps of this section that apply. `validate` warns of a written cap that is left out."
        ),
    },
    "Growth": {
        "max_nodes": (
            "Agents may add this many nodes, over the run and all its child runs. A batch that would pass it is "
            "refused."
        ),
        "max_spawns": (
            "This many added or spawned agents may start, over the run and all its child runs. There are fewer "
            "if `max_agent_runs` leaves fewer beside the file's nodes."
        ),
        "max_depth": "Agents that were added or spawned may add or spawn others, down to this many levels.",
        "max_concurrent": (
            "At most this many of a run's added nodes, or of one step's spawned agents, run at once. The others "
            "wait."
        ),
        "budget_fraction": (
            "A spawned agent that is given no `budget` gets this share of the free budget as its ceiling. "
            "Without it, the agent draws on the budget as it needs."
        ),
    },
    "ContextBudget": {
        "total_chars": "The entries of the state share this many characters of a prompt equally.",
        "min_per_entry": "An entry's share is never less than this many characters, however many entries there are.",
        "preview_chars": (
            "An entry that is longer than its share is cut to this many characters. The whole of it is in "
            "`workspace/context/KEY.json`."
        ),
    },
    "Phase": {
        "id": "Names the phase. A later phase can use a field that it returned as `${ID.field}`.",
        "type": (
            "Write `deterministic`. A phase of the type `llm` does nothing and a `hybrid` one always fails, and "
            "`validate` warns of both."
        ),
        "description": "Says what the phase is for.",
        "callable": (
            "Names the function as `module:function`, from the workflow's folder or installed on the workers. "
            "It runs in a subprocess with no sandbox, and may not import a model's library."
        ),
        "args": (
            "Gives the function's keyword arguments. Text may hold `${state.a.b}`, and the folders "
            "`${workspace}`, `${output}` and `${workflow_dir}`."
        ),
        "depends_on": "Lists the phases or nodes that this phase follows. It runs even if they did not complete.",
        "timeout_s": (
            "The function may run for this many seconds. After that the phase is `partial`, with the reason "
            "`deterministic_timeout`."
        ),
        "max_wall_time_s": (
            "Replaces `timeout_s`, also in seconds. A phase that meets it has the reason `phase_timeout`."
        ),
        "invariants": (
            "Lists what must hold once the function has run. All are checked, and the phase is `partial` if one "
            "is broken."
        ),
    },
    "Invariant": {
        "kind": (
            "`file_exists` needs a file that is not empty, and `file_size_range` one of a certain size. "
            "`regex_present` and `regex_absent` search a file. `exit_code` and `python_predicate` test what the "
            "function returned."
        ),
        "path": "Names the file to check. A relative path starts at `${workflow_dir}`.",
        "min_bytes": "For `file_size_range`, the file must have at least this many bytes.",
        "max_bytes": "For `file_size_range`, the file may have at most this many bytes.",
        "pattern": (
            "Gives the regular expression that is looked for in the file's first 100 MiB. A missing file breaks "
            "both `regex_present` and `regex_absent`."
        ),
        "expected": "For `exit_code`, the `exit_code` that the function returned must equal this.",
        "module": "For `python_predicate`, this names the module that has the predicate.",
        "function": "For `python_predicate`, this names the function that must be true of the phase's result.",
    },
    "Subworkflow": {
        "name": "Gives the name by which a node's `subworkflow` refers to this entry.",
        "ref": "Gives the path of the workflow folder, which must be inside this one.",
        "input_mapping": "Says what the child run is given, as a node's `input_mapping` does.",
        "output_mapping": "Says what comes back from the child run, as a node's `output_mapping` does.",
    },
    "Degradation": {
        "agent": "Gives the id of the node that the rule is for.",
        "fallback": (
            "Names the agent that stands in, in place of `error_handling.fallback_agent`. With `skip` none "
            "does. The same holds for `cached_results`, of which `validate` warns."
        ),
        "max_staleness": "States how old a cached result may be.",
    },
}
