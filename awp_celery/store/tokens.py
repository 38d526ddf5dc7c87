"""The API tokens that an operator has made for callers. Redis gets only the digest of each."""

import hashlib
import json
import secrets
from dataclasses import dataclass
from typing import cast

from awp_celery.errors import InvalidInput
from awp_celery.store.connection import Connection
from awp_celery.store.keys import key

SCOPES = ("submit", "read", "approve", "manage")
# Every token begins with this, by which a server and a secret scanner know one.
PREFIX = "awp_"
# The names of the two callers that have no stored token.
OPERATOR = "AWP_API_TOKEN"
LOCAL = "localhost"

_RANDOM_BYTES = 32


@dataclass(frozen=True, slots=True)
class Grant:
    """What the holder of a token may do. A tenant or a workflow of None means any."""

    name: str
    tenant: str | None
    workflow: str | None
    scopes: tuple[str, ...]
    created_ms: int


class Tokens:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._redis = connection.redis

    def create(self, name: str, tenant: str | None, workflow: str | None, scopes: tuple[str, ...]) -> str:
        """Give a new token, which cannot be had again. Raises InvalidInput if another has this name."""
        token = PREFIX + secrets.token_hex(_RANDOM_BYTES)
        args = {
            "digest": _digest(token),
            "name": name,
            "tenant": tenant,
            "workflow": workflow,
            "scopes": scopes,
        }
        if self._connection.script("create_token", args).value == "taken":
            raise InvalidInput(
                f"There is a token named {name} already.",
                remedy=f"Choose another name, or first run `awp-celery token revoke {name}`.",
            )
        return token

    def find(self, token: str) -> Grant | None:
        stored = self._connection.do(lambda: self._redis.hget(key("api_tokens"), _digest(token)))
        return _grant(cast(bytes, stored)) if stored else None

    def exist(self) -> bool:
        return bool(self._connection.do(lambda: self._redis.exists(key("api_tokens"))))

    def grants(self) -> list[Grant]:
        return sorted(self._by_digest().values(), key=lambda grant: grant.name)

    def revoke(self, name: str) -> bool:
        """Gives False if no token has this name."""
        digests = [digest for digest, grant in self._by_digest().items() if grant.name == name]
        if digests:
            self._connection.do(lambda: self._redis.hdel(key("api_tokens"), *digests))
        return bool(digests)

    def _by_digest(self) -> dict[str, Grant]:
        stored = cast(dict[bytes, bytes], self._connection.do(lambda: self._redis.hgetall(key("api_tokens"))))
        return {digest.decode(): _grant(entry) for digest, entry in stored.items()}


def _digest(token: str) -> str:
    """A token is too random to guess from its digest, so a slow hash or a salt would add nothing."""
    return hashlib.sha256(token.encode()).hexdigest()


def _grant(entry: bytes) -> Grant:
    stored = json.loads(entry)
    return Grant(
        name=stored["name"],
        tenant=stored.get("tenant"),
        workflow=stored.get("workflow"),
        scopes=tuple(stored["scopes"]),
        created_ms=stored["created_ms"],
    )
