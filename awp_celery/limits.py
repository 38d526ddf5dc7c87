"""Size limits, which bound what a user, a model or a tool can make us read or store.

Each is a setting under `limits`, and the error for input that is too large names that setting.
"""

from collections import Counter
from typing import NoReturn

from pydantic import BaseModel, ConfigDict, PositiveInt

from awp_celery.errors import LimitExceeded

MB = 1024 * 1024


class Limits(BaseModel):
    """The value of each size limit. Raise one when an error names it and the input is really that large."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    yaml_bytes: PositiveInt = 4 * MB
    """The size of one YAML, schema or secrets file. It also bounds all that aliases and templates add."""
    yaml_depth: PositiveInt = 64
    """How deeply YAML may nest. It also bounds schemas, the starting state, signals, and what a workflow's code
    returns.
    """
    yaml_values: PositiveInt = 1_000_000
    """The number of values in one file, with its aliases expanded. It also bounds all that aliases add."""
    bundle_files: PositiveInt = 20_000
    """The number of files in a workflow."""
    bundle_bytes: PositiveInt = 64 * MB
    """The size of all of a workflow's files. It also bounds its prompts and schemas, counted once for every use."""
    nodes: PositiveInt = 20_000
    """The number of nodes in a workflow, with those of its subworkflows. It also bounds the items of a fan-out."""
    blob_bytes: PositiveInt = 32 * MB
    """The size of one result or one file."""
    run_files: PositiveInt = 20_000
    """The number of files in a run."""
    run_file_bytes: PositiveInt = 256 * MB
    """The size of all the files of a run."""
    run_message_bytes: PositiveInt = 256 * MB
    """The size of all that the agents of a run and of its child runs send each other."""
    tool_result_bytes: PositiveInt = 128 * 1024
    """The size of one tool's result. More is cut before the model sees it."""
    printed_bytes: PositiveInt = 32 * 1024
    """How much is kept of what an attempt's code and tools print. As much again is kept of those that fail."""
    reply_bytes: PositiveInt = 8 * MB
    """The size of one reply from a model."""
    request_bytes: PositiveInt = 8 * MB
    """The size of the body of one request to the HTTP API."""
    gate_cpu_seconds: PositiveInt = 60
    """The processor time of each gate, which is a check of a manager's answer."""
    gate_memory_bytes: PositiveInt = 1024 * MB
    """The memory of each gate."""

    def check(self, name: str, amount: int, subject: str) -> None:
        """Raise LimitExceeded if `amount` is over the size limit called `name`.

        `subject` starts the error's sentence, as in "The size of notes.yaml".
        """
        if amount > getattr(self, name):
            self._refuse(name, subject)

    def check_depth(self, value: object, name: str) -> None:
        """Raise LimitExceeded if a JSON value is nested too deeply for the code that walks it by recursion."""
        if is_deeper(value, self.yaml_depth):
            self.refuse_depth(name)

    def refuse_depth(self, name: str) -> NoReturn:
        self._refuse("yaml_depth", f"The nesting in {name}")

    def _refuse(self, name: str, subject: str) -> NoReturn:
        raise LimitExceeded(
            f"{subject} is over the limit limits.{name} ({getattr(self, name):,}). "
            f"Make it smaller, or raise AWP_LIMITS__{name.upper()}."
        )


def is_deeper(value: object, levels: int) -> bool:
    """Whether the value has more than `levels` maps or lists inside each other. It does not recurse."""
    level = [value]
    for _ in range(levels + 1):
        # By identity, so that a value which holds itself or repeats its parts costs no more.
        containers = {id(item): item for item in level if isinstance(item, dict | list | tuple)}
        if not containers:
            return False
        level = []
        for container in containers.values():
            children = container.values() if isinstance(container, dict) else container
            level.extend(children)
    return True


class Tally:
    """Running totals under the size limits, for input that is small each time but can be asked for many times."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._totals: Counter[str] = Counter()

    def add(self, name: str, amount: int, subject: str) -> None:
        """Add to the total of the size limit called `name`, and raise LimitExceeded once the total is over it."""
        self._totals[name] += amount
        self._limits.check(name, self._totals[name], subject)
