"""Runs one agent within a step: builds its prompts, has it answer, and holds the answer to its contract.

Every kind of step that runs an agent goes the same way. It makes an `Assignment`, which says what the agent is asked,
with which model and tools, and what its answer must be like. It hands that to `AgentCall`, which has one of three
things answer:

    conversation.py   the built-in agent, which asks the model and runs the tools that the model calls
    own_code.py       the class in the agent's agent.py, in a subprocess whose calls come back to the worker
    executors/        a command, a service or a plug-in that the agent's file names

A step may be parked or lose its worker at any point, and is then replayed. So nothing here that costs money or has an
effect goes around the journal, and a replay must come to the calls that were recorded. The built-in agent ensures that
itself. A workflow's own code may not, and `replay.py` watches for that.

Read `run.py` first. The other files are:

    assignments.py    the assignment of a node, a manager and a delegate
    openings.py       what an agent.py may change about the built-in agent's conversation
    asking.py         asks again until an answer meets its contract, whoever gives it
    context.py        keeps a conversation within its model's context, as `shortening.py` decides
    sight.py          chooses the pictures that an agent is shown
    contract.py       what a result must be like, and what becomes of one that is not
    prompt_parts.py   the variables in an agent's prompts, and the order of their parts
    tool_making.py    registers the tools that a result lists under `tools_created`
    team/             the tools with which an agent adds nodes and spawns other agents
"""
