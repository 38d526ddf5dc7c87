"""The inside of the subprocess that runs a workflow's own code, and the classes that such code uses.

A worker never imports a workflow's agents, tools, reducers or phases. For each job it starts a subprocess, which it
can kill, and which has no provider keys and none of our settings. So that code's only way to a model or a tool is to
ask the worker, which checks, meters and journals the call. `steps/subprocesses.py` is the worker's end, and
`sandbox/jobs.py` describes what the two say to each other.

Read `host.py` first. It is the main program: it takes one job, runs it, reports how it ended, and exits. It may
first be a warm process, whose forks each do that; see `sandbox/warm`.

    parent.py         the line to the worker, over which every call goes
    loading.py        imports the workflow's files, and says what went wrong in them
    *_job.py          the jobs for a tool, a phase, a validator, the gates and an executor
    fastmcp.py        stands in for FastMCP while a tool's module loads

The rest is what an agent.py imports. These classes are public, and users read their docstrings:

    classes.py        AWP's AWPAgent, StandaloneAgent, LLMClient and ToolRegistry (with completions.py,
                      members.py and tool_loop.py)
    team.py           Team, for adding nodes and spawning agents
    once.py           once, which makes a function act once for a step (with once_identity.py, once_values.py)
    inbox.py          Inbox, for messages between agents

Every job pays for the subprocess's start-up, so `host.py` imports little beyond the standard library. A job imports
what else it needs when it runs, and types that are only for annotations are imported under `TYPE_CHECKING`.
"""
