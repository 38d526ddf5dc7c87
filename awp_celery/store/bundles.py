"""Workflow folders, stored by content, and the names they are deployed under."""

from typing import Any, cast

from awp_celery.definition.files.bundle import Bundle
from awp_celery.errors import InvalidInput
from awp_celery.store.connection import Connection
from awp_celery.store.keys import key
from awp_celery.store.room import no_room_for_new_work


class Bundles:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._redis = connection.redis

    def put(self, bundle: Bundle) -> None:
        """Store a bundle unless it is there, and keep it for long enough to create a run with it."""
        answer = self._connection.script("keep_bundle", {"digest": bundle.digest}).value
        if answer == "no_room":
            raise no_room_for_new_work()
        if answer == "absent":
            files: Any = dict(bundle.files)
            self._connection.do(lambda: self._redis.hset(key("bundle", bundle.digest), mapping=files))

    def get(self, digest: str) -> Bundle:
        reply = self._connection.do(lambda: self._redis.hgetall(key("bundle", digest)))
        stored = cast(dict[bytes, bytes], reply)
        if not stored:
            raise InvalidInput(
                f"Redis does not hold the workflow files {digest[:12]}.", remedy="Submit the folder again."
            )
        return Bundle({path.decode(): content for path, content in sorted(stored.items())})

    def deploy(self, name: str, bundle: Bundle) -> None:
        self.put(bundle)
        self._connection.script("keep_bundle", {"digest": bundle.digest, "name": name})

    def deployed(self, name: str) -> str | None:
        """The digest of the bundle that is deployed under this name, if any."""
        digest = cast(bytes | None, self._connection.do(lambda: self._redis.hget(key("deployed"), name)))
        return digest.decode() if digest else None

    def deployed_names(self) -> list[str]:
        names = cast(list[bytes], self._connection.do(lambda: self._redis.hkeys(key("deployed"))))
        return sorted(name.decode() for name in names)
