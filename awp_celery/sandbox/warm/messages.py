"""What a worker, its warm process and a fork say to each other. Their sockets keep each message whole.

The warm process speaks once on its control socket, to say `Ready` or `Unfit`. From then on the worker sends orders.
An order is one byte with some descriptors, so nothing of a job enters the memory that later forks inherit.
"""

from typing import NamedTuple, TypedDict, final

MESSAGE_BYTES = 1 << 17
# The words that begin the two messages on an order's status socket. A number follows each.
STARTED = b"started"  # The fork gives its pid, once it leads a group of its own.
ENDED = b"ended"  # The warm process gives the fork's exit code.

# This variable names the file in which a job notes its imports. Each line is one of these words and a module.
NOTES_VARIABLE = "AWP_IMPORT_NOTES"
PLAIN = "plain"
DISTURBED = "disturbed"  # The job's code had changed something that the module may have read.
LOCAL = "local"  # The module opened a file in the job's working folder.


class Plan(NamedTuple):
    """What a warm process is started to do."""

    libraries: tuple[str, ...]
    # It must load none of these, nor any module that imports one.
    left_out: tuple[str, ...]
    # The variables that each job has its own values of.
    withheld: tuple[str, ...]

    def as_arguments(self) -> list[str]:
        return [f"{field}={name}" for field, names in self._asdict().items() for name in names]

    @classmethod
    def from_arguments(cls, arguments: list[str]) -> "Plan":
        pairs = [argument.split("=", 1) for argument in arguments]
        return cls(*(tuple(name for key, name in pairs if key == field) for field in cls._fields))


@final
class Ready(TypedDict):
    # The top-level modules that it has, and that a cold start would not have yet.
    modules: list[str]
    # Why it has left a library to the jobs, or "".
    remark: str


@final
class Unfit(TypedDict):
    # Why it cannot be forked.
    unfit: str


class Order(NamedTuple):
    """The descriptors that ask for one fork."""

    status: int
    # A file in memory that holds a `Setup` as JSON. Only the fork reads it.
    setup: int
    channel: int
    output: int
    # The fork only keeps this open. See `Lifeline`.
    lifeline: int


class Setup(TypedDict):
    folder: str
    # These are added to the environment that the warm process was started with.
    variables: dict[str, str]
