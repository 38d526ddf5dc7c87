"""Reads a run's account. Only Lua changes it: see lua/lib/ledger.lua."""

from dataclasses import dataclass
from typing import cast

from awp_celery.store.connection import Connection
from awp_celery.store.keys import key


@dataclass(frozen=True, slots=True)
class Balance:
    """How one resource stands in an account. With no `total`, the resource has no cap."""

    total: int | None = None
    reserved: int = 0
    committed: int = 0

    @property
    def free(self) -> int | None:
        return None if self.total is None else self.total - self.reserved - self.committed


class Ledger:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def free(self, run_id: str) -> dict[str, int]:
        """What the run can still spend of each capped resource, counting the caps of the runs that it draws on."""
        return dict(self._connection.script("read_free", {"run": run_id}).value)

    def balances(self, run_id: str) -> dict[str, Balance]:
        """The run's own account, by resource."""
        stored = self._connection.do(lambda: self._connection.redis.hgetall(key("ledger", run_id)))
        amounts_by_name = {
            name.decode(): int(amount) for name, amount in cast(dict[bytes, bytes], stored).items()
        }
        if archived := self._connection.archive.find(run_id):
            amounts_by_name = {name: int(amount) for name, amount in archived.hash("ledger").items()}
        columns: dict[str, dict[str, int]] = {}
        for name, amount in amounts_by_name.items():
            resource, column = name.split(".")
            columns.setdefault(resource, {})[column] = amount
        return {resource: Balance(**amounts) for resource, amounts in columns.items()}
