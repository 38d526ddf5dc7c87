"""Workflow folders, stored by content, and the names they are deployed under."""

from collections.abc import Mapping
from functools import partial
from itertools import chain
from typing import Any, cast

from awp_celery.definition.files.bundle import Bundle
from awp_celery.errors import InvalidInput
from awp_celery.store.blobs import UPLOAD_KEPT_MS, batches
from awp_celery.store.connection import Connection
from awp_celery.store.keys import key
from awp_celery.store.room import no_room_for_new_work
from awp_celery.store.scripts import send_in_slices

_FILES_IN_A_READ = 100


class Bundles:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._redis = connection.redis

    def put(self, bundle: Bundle) -> None:
        """Store a bundle unless it is there, and keep it for long enough to create a run with it."""
        kept = {"digest": bundle.digest}
        answer = self._connection.script("keep_bundle", kept).value
        while answer == "absent":
            with self._connection.blobs.upload() as upload_id:
                for batch in batches(bundle.files):
                    self._connection.do(partial(self._send, upload_id, batch))
                sent = {"upload": upload_id, "files": len(bundle.files)}
                answer = self._connection.script("keep_bundle", kept | sent).value
        if answer == "no_room":
            raise no_room_for_new_work(self._connection)

    def _send(self, upload_id: str, files: Mapping[str, bytes]) -> None:
        """Add files to an upload. No script does this, since it would copy a large file several times over."""
        upload = key("upload", upload_id)
        commands = [
            ("MULTI",),
            ("HSET", upload, *chain(*files.items())),
            ("PEXPIRE", upload, UPLOAD_KEPT_MS),
            ("EXEC",),
        ]
        pool = self._redis.connection_pool
        connection: Any = pool.get_connection()
        try:
            for words in commands:
                send_in_slices(connection, words)
            for _ in commands:
                connection.read_response()
        except BaseException:
            connection.disconnect()  # A reply may still be on its way.
            raise
        finally:
            pool.release(connection)

    def _files(self, digest: str) -> dict[bytes, bytes]:
        """A bundle's files, read a few at a time. There are none if it was removed meanwhile."""
        name = key("bundle", digest)
        files = dict(self._redis.hscan_iter(name, count=_FILES_IN_A_READ))
        return files if len(files) == self._redis.hlen(name) else {}

    def get(self, digest: str) -> Bundle:
        stored = self._connection.do(lambda: self._files(digest))
        if not stored:
            if archived := self._connection.archive.bundle(digest):
                return archived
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
