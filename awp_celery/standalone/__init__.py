"""AWP's `LLMClient` and `StandaloneAgent`, for a plain script that runs outside any workflow.

`from awp_celery import LLMClient, StandaloneAgent` gives these classes in a script. In a workflow's own code the same
names give those of `usercode/classes.py`, which send every call to their worker. The classes here are subclasses of
those, and replace only the methods that would have gone to the worker:

    llm_client.py   `LLMClient` calls the provider itself, with retries but with no budget and no journal.
    agent.py        `StandaloneAgent` submits a run of one node for each call, and waits for its result.
    bundles.py      builds the workflow of such a run from the agent's folder.

So there is no second implementation of an agent. In a script it has the same prompts, tools, memory and output checks
as in a workflow. A subclass may ask for one part of the built-in agent, such as its system prompt or one tool call.
That is a run too, whose node is a small agent.py, the relay, which makes the one call and returns its value.

Read `agent.py` first.
"""
