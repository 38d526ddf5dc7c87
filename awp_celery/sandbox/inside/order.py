"""The type of the order that the worker sends to a warden. Only the type checker imports this."""

from typing import TypedDict


class Order(TypedDict):
    # The fields of the cell's `Allowance`.
    seconds: float
    memory_bytes: int
    cpu_seconds: int
    processes: int
    file_bytes: int
    output_bytes: int

    # The method of isolation: bubblewrap, landlock or none.
    method: str
    argv: list[str]
    env: dict[str, str]
    cwd: str
    network: bool
    readable: list[str]
    writable: list[str]
    # The file descriptors that the command inherits, beside the standard three.
    keep: list[int]
