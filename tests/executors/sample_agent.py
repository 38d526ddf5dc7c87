"""One agent for every executor: a command, an entry point, and the body of a bridge or a model's script.

Its task says what it does.
"""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

USAGE = {"tokens": 123, "cost_usd": 0.002}


def act(prompt, ceiling, folder, stopped=lambda: False):
    """Its answer and its usage."""
    what, name, gate = re.search(r"Do: (\w+) (\S+) (\S+)", prompt).groups()
    asked_again = "cannot be used" in prompt
    if what == "babble" or (what in ("mend", "mend_slowly") and not asked_again):
        return {"answer": "no confidence"}, USAGE
    if what in ("hang", "mend_slowly") and not Path(gate).exists():
        Path(folder, f"{name}.began").write_text("")
        while not stopped():
            time.sleep(0.05)
    return {"answer": "fine", "ceiling": ceiling, "confidence": 0.9}, None if what == "hush" else USAGE


def _leave_a_process(prompt, **options):
    if name := re.search(r"Do: hang (\S+)", prompt):
        subprocess.Popen(["/bin/sleep", "600"], env={"LEFT_BY": name[1]}, **options)


def execute(execution):
    from awp_celery import ExecutionResult

    _leave_a_process(execution.prompt)
    answer, usage = act(execution.prompt, execution.max_tokens, ".")
    return ExecutionResult(answer, **usage or {})


if __name__ == "__main__":
    prompt = sys.stdin.read()
    _leave_a_process(prompt, start_new_session=True)
    answer, usage = act(prompt, int(os.environ["AWP_MAX_TOKENS"]), ".")
    if usage:
        Path(os.environ["AWP_USAGE_FILE"]).write_text(json.dumps(usage))
    print("Here it is:", json.dumps(answer))
