"""Objects in an S3 bucket, through obstore. Only a process whose archive is a bucket imports this."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import IO, Any

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import S3Store

from awp_celery.errors import ArchiveUnavailable
from awp_celery.settings import S3Access
from awp_celery.store.archive.storage import NoSuchObject

# A single request needs the object in memory. But a kill in a multipart upload leaves parts that no listing shows.
_LARGEST_SINGLE_PUT = 256 << 20
_READ_SECONDS = 30
_WRITE_SECONDS = 600
_CONNECT_SECONDS = 5
# A reader is waiting, and a mover comes back by itself, so a request is soon given up.
_RETRIES: Any = {"max_retries": 2, "retry_timeout": timedelta(seconds=10)}
# Only these are quoted from an error. The server's answer may repeat the request, with its key and session token.
_S3_CODE = re.compile(r"<Code>(\w+)</Code>")
_STATUS = re.compile(r"status code: (\d{3})")
_NO_ANSWER = re.compile("(?i)connection refused|dns error|timed ?out|certificate|connection reset")


class Bucket:
    def __init__(self, url: str, access: S3Access) -> None:
        self.address = url
        with self._explained():
            self._store = _open(url, access, _READ_SECONDS)
            self._slow_store = _open(url, access, _WRITE_SECONDS)

    def write(self, name: str, content: IO[bytes]) -> None:
        size = content.seek(0, os.SEEK_END)
        content.seek(0)
        with self._explained():
            if size <= _LARGEST_SINGLE_PUT:
                self._slow_store.put(name, content.read(), use_multipart=False)
            else:
                self._slow_store.put(name, content, use_multipart=True)

    def size(self, name: str) -> int:
        with self._explained(name):
            return self._store.head(name)["size"]

    def read(self, name: str, start: int, length: int) -> bytes:
        with self._explained(name):
            return bytes(self._store.get_range(name, start=start, length=length))

    def delete(self, names: Sequence[str]) -> None:
        with self._explained():
            self._store.delete(list(names))

    @contextmanager
    def _explained(self, wanted: str | None = None) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            if wanted and isinstance(error, FileNotFoundError):
                raise NoSuchObject(self.address, wanted) from None
            raise self._unavailable(error) from None

    def _unavailable(self, error: Exception) -> ArchiveUnavailable:
        text = str(error)
        if told := _S3_CODE.search(text) or _STATUS.search(text):
            detail = f"it answered {told[1]}"
        elif silent := _NO_ANSWER.search(text):
            detail = silent[0].lower()
        else:
            detail = "no usable answer"
        if isinstance(error, (PermissionDeniedError, UnauthenticatedError)):
            return ArchiveUnavailable(
                f"The archive at {self.address} refuses this process ({detail}).",
                remedy="Check the bucket's name, the keys in archive_s3 or AWS_*, "
                "and that they may get, put, delete and list.",
            )
        return ArchiveUnavailable(
            f"The archive at {self.address} cannot be used ({detail}).",
            remedy="Check that the bucket exists, and the endpoint, region and keys in archive_s3 or AWS_*.",
        )


def _open(url: str, access: S3Access, timeout_seconds: int) -> S3Store:
    """What `access` leaves out, obstore takes from the AWS_* variables or the machine's role."""
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    options: dict[str, Any] = {}
    if access.endpoint:
        endpoint = str(access.endpoint).rstrip("/")
        options |= {"endpoint": endpoint, "aws_endpoint_url_s3": endpoint}
    if access.region:
        options["region"] = access.region
    if access.access_key_id and access.secret_access_key:
        credential = {
            "access_key_id": access.access_key_id.get_secret_value(),
            "secret_access_key": access.secret_access_key.get_secret_value(),
            "expires_at": None,
        }
        # Given as plain options, these keys would be sent with an AWS_SESSION_TOKEN that belongs to others.
        options["credential_provider"] = lambda: credential
    return S3Store(
        bucket,
        prefix=prefix.strip("/") or None,
        client_options={
            "allow_http": True,  # This only matters for an endpoint that the operator wrote with http://.
            "timeout": timedelta(seconds=timeout_seconds),
            "connect_timeout": timedelta(seconds=_CONNECT_SECONDS),
        },
        retry_config=_RETRIES,
        **options,
    )
