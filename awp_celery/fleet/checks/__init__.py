"""What an operator asks about a fleet: whether it is set up well, and whether a worker is alive.

    doctor.py          looks over Redis, the workers, their queues, their keys and their sandbox
    worker_report.py   what a worker answers when `doctor` asks how it is set up
    model_trial.py     one tiny real call, for `doctor --model`
    health.py          whether one worker is consuming, for a probe that runs often

Read `doctor.py` first. It gathers facts, and hands them to `judge_` functions that do no I/O. Each of those gives
findings, and a finding that is not `ok` comes with a remedy.

Most facts come from Redis, where each worker keeps a record of its presence. Only a worker knows its own keys and
sandbox, so `doctor` asks for those by Celery's remote control. `health` uses the presence records alone.
"""
