"""Size limits, which bound what a user, a model or a tool can make us read or store.

Each is a setting under `limits`, and the error for input that is too large names that setting.
"""

from collections import Counter
from typing import NoReturn

from pydantic import BaseModel, ConfigDict, PositiveInt

from awp_celery.errors import LimitExceeded

MB = 1024 * 1024


class Limits(BaseModel):
    """The value of each size limit. Each is described in config/awp-celery.yaml."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    yaml_bytes: PositiveInt = 4 * MB
    yaml_depth: PositiveInt = 64
    yaml_values: PositiveInt = 1_000_000  # counted after aliases are expanded
    bundle_files: PositiveInt = 20_000
    bundle_bytes: PositiveInt = 64 * MB
    nodes: PositiveInt = 20_000
    blob_bytes: PositiveInt = 32 * MB
    run_files: PositiveInt = 20_000
    run_file_bytes: PositiveInt = 256 * MB
    run_message_bytes: PositiveInt = 256 * MB
    tool_result_bytes: PositiveInt = 128 * 1024
    printed_bytes: PositiveInt = 32 * 1024
    reply_bytes: PositiveInt = 8 * MB
    request_bytes: PositiveInt = 8 * MB
    gate_cpu_seconds: PositiveInt = 60
    gate_memory_bytes: PositiveInt = 1024 * MB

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
