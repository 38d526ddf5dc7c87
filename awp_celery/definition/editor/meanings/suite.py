"""The meanings of the keys of a suite file."""

MEANINGS = {
    "SuiteFile": {
        "name": "Names the suite.",
        "description": "Says what the suite measures.",
        "baseline_artifacts": (
            "Maps the name of a built-in prompt to the version to start from, in place of the active one."
        ),
        "tasks": "Lists the tasks on which prompts are measured. There must be at least one.",
    },
    "SuiteTask": {
        "name": "Names the task. No two tasks may share a name.",
        "task": "Gives the text of the task, which is what a run is asked to do.",
        "workflow": (
            "Gives the path of the workflow that runs the task, from the suite file's folder. Without it, the "
            "built-in manager runs the task, with critique, planning and diagnosis."
        ),
        "model": "Names the model for this task's runs.",
        "worker_model": "Names the model of the delegates in this task's runs.",
        "extra": "Gives the values that the run's state starts with. None may be called `task`.",
        "weights": "Sets the weight of each part of the loss, which is one number for how badly a run went.",
        "budget": "Sets the caps on one run of the task.",
    },
    "TaskWeights": {
        "eval": "Weighs how far the evaluation's score falls short of 1. Without it, the weight is 0.4.",
        "critique": "Weighs how far the critics' mean score falls short of 1. Without it, the weight is 0.3.",
        "gate_rejections": "Weighs how often the manager's answer was rejected. Without it, the weight is 0.15.",
        "budget": "Weighs the share of its budget that the run spent. Without it, the weight is 0.05.",
        "status": (
            "Weighs how the run ended: 0 for `complete`, a half for `partial`, and 1 otherwise. Without it, the "
            "weight is 0.1."
        ),
    },
    "TaskBudget": {
        "max_loops": "The manager may take this many turns. It is an error if the task's workflow is a graph.",
        "max_total_workers": "The run may start this many agents.",
        "max_total_tokens": "The run's model calls may use this many tokens.",
        "max_wall_time": "The run may take this many seconds. Without it, a task that names no workflow gets 600.",
        "max_tool_calls": "The run's agents may make this many tool calls.",
        "max_depth": (
            "Submanagers may be nested this many levels deep. It is an error if the task's workflow is a graph."
        ),
    },
}
