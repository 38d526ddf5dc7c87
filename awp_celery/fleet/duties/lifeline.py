"""Ties the leases of a process to that process."""

import secrets

from awp_celery.settings import Settings
from awp_celery.store.store import Store


class Lifeline:
    def __init__(self, settings: Settings, store: Store) -> None:
        self.id = secrets.token_hex(6)
        self._settings = settings
        self._store = store

    def new_token(self) -> str:
        """A token for a lease of this process. Every claim must use one, for the store reads our id from it."""
        return f"{self.id}.{secrets.token_hex(8)}"
