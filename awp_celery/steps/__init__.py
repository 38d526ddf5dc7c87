"""What one step does while it holds its lease.

The fleet's runner claims a step, makes an `Attempt` and calls `perform`. That looks up the step's kind in
`runlog.kinds`, calls the function that the row names, and gives back an `Outcome` for the runner to settle.

A step can lose its worker at any line, and it gives up its slot whenever it has to wait. Either way it is later claimed
again and runs from the top. So whatever costs money or acts on the world is recorded in the step's journal, under an id
that the next lease arrives at too, and is answered from there the second time. Two exceptions end a step's work early:
`StepFailure` for an attempt that has failed, and `LeaseGone` for a step that is no longer this worker's.
`Parked` is the `LeaseGone` of a step that has given up its slot to wait.

Read `perform.py` first, and then `attempt.py`.

    graph/, delegation/, judge.py     the function for each kind of step
    agent/                            runs an agent: the built-in one, a class in agent.py, or an executor
    model_calls/                      the one path to a model
    tool_calls/                       the one path to a tool
    journal.py, format1.py, reuse.py  what a step has recorded, in this format, in the first, or before a fork
    child_runs.py                     starts a child run, and waits for it
    subprocesses.py, environment.py   runs a workflow's own code
    job_process.py                    starts the process for that, warm or cold
    requirements.py                   checks that the worker has the packages which that code needs
    prompts.py                        puts the text of prompts together
    failures.py                       how an attempt fails
    throttles.py, clock.py            rate limits and circuit breakers, and the step's timeout
"""
