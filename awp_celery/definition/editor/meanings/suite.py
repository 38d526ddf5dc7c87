"""The meanings of the keys of a suite file."""

MEANINGS = {
    "SuiteFile": {
        "name": "Names the suite. Its prompts and epochs are kept under this name, which `--prompts` takes.",
        "description": "Says what the suite measures.",
        "baseline_artifacts": (
            "Maps the name of an artifact, such as `worker_pitfalls`, to the version to start from, in place of the "
            "active one. Version 0 is the built-in text."
        ),
        "tasks": "Lists the tasks on which prompts are measured. There must be at least one.",
    },
    "SuiteTask": {
        "name": "Names the task. No two tasks may share a name.",
        "task": "Gives the text of the task, which is what a run is asked to do.",
        "workflow": (
            "Gives the path of the workflow that runs the task, from the suite file's folder. Without it, the "
            "built-in manager runs the task, with critique, planning and diagnosis, and no memory of earlier runs. "
            "The workflow may be a folder, a package or a Python file."
        ),
        "model": (
            "Names the manager's model, in place of the workflow's own. In a graph, it is the model of the agents "
            "that name none."
        ),
        "worker_model": (
            "Names the delegates' model. Without it they get that of `--worker-model`, and then, in a task that names "
            "no workflow, that of `LLM_WORKER_MODEL`."
        ),
        "extra": "Gives the values that the run's state starts with. None may be called `task`.",
        "weights": (
            "Sets the weight of each part of the loss, which is one number for how badly a run went. The weights are "
            "not rescaled to add up to 1."
        ),
        "budget": (
            "Sets the caps on one run of the task. A lower cap in the task's own workflow holds. The defaults below "
            "are for a task that names no workflow."
        ),
    },
    "TaskWeights": {
        "eval": "Weighs how far the evaluation's score falls short of 1. Without it, the weight is 0.4.",
        "critique": "Weighs how far the critics' mean score falls short of 1. Without it, the weight is 0.3.",
        "gate_rejections": "Weighs how often the manager's answer was rejected. Without it, the weight is 0.15.",
        "budget": "Weighs the share that the run spent of its fullest cap. Without it, the weight is 0.05.",
        "status": (
            "Weighs how the run ended: 0 for `complete`, a half for `partial`, and 1 otherwise. Without it, the "
            "weight is 0.1."
        ),
    },
    "TaskBudget": {
        "max_loops": (
            "The manager may take this many turns, by default 100. It is an error if the task's workflow is a graph."
        ),
        "max_total_workers": "The run may start this many agents, by default 500.",
        "max_total_tokens": "The run's model calls may use this many tokens, by default 10,000,000.",
        "max_wall_time": "The run may take this many seconds, by default 600.",
        "max_tool_calls": "The run's agents may make this many tool calls, by default 1,500.",
        "max_depth": (
            "Submanagers may be nested this many levels deep, by default 4. It is an error if the task's workflow "
            "is a graph."
        ),
    },
}
