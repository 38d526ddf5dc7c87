"""SeaweedFS's S3 server on loopback, with one bucket."""

import json
import os

import httpx
from obstore.store import S3Store

from awp_celery.sandbox.process import ProcessGroup
from tests.support.ports import free_port
from tests.support.processes import until

KEY_ID = "key-id-for-tests"
SECRET = "a-secret-key-for-tests"


class S3Server:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(parents=True)
        parts = ("master", "volume", "filer", "s3")
        self._ports = {f"{part}.port{kind}": free_port() for part in parts for kind in ("", ".grpc")}
        self.endpoint = f"http://127.0.0.1:{self._ports['s3.port']}"
        user = {
            "name": "tests",
            "credentials": [{"accessKey": KEY_ID, "secretKey": SECRET}],
            "actions": ["Admin", "Read", "Write", "List"],
        }
        (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
        # With keys and an endpoint, the client asks no metadata service.
        self.env = {
            "AWP_ARCHIVE_URL": "s3://archive/fleet one",
            "AWP_ARCHIVE_S3__ENDPOINT": self.endpoint,
            "AWP_ARCHIVE_S3__ACCESS_KEY_ID": KEY_ID,
            "AWP_ARCHIVE_S3__SECRET_ACCESS_KEY": SECRET,
        }
        self._bucket = S3Store(
            "archive",
            endpoint=self.endpoint,
            access_key_id=KEY_ID,
            secret_access_key=SECRET,
            client_options={"allow_http": True},
        )

    def __enter__(self):
        argv = ["weed", "server", "-s3", "-dir=.", "-s3.config=s3.json", "-master.telemetry=false"]
        argv += ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3.port.iceberg=0"]
        argv += ["-master.volumeSizeLimitMB=64", "-volume.max=30", "-volume.minFreeSpace=0"]
        argv += [f"-filer.localSocket={self.folder}/f", f"-s3.localSocket={self.folder}/s"]
        argv += [f"-{name}={port}" for name, port in self._ports.items()]
        with (self.folder / "weed.log").open("ab") as log:
            self.process = ProcessGroup(argv, env={"PATH": os.environ["PATH"]}, cwd=self.folder, output=log)
        try:
            until(self._has_bucket, "the S3 server", 90)
        except BaseException:
            self.process.stop(0)
            raise
        return self

    def __exit__(self, *_):
        self.process.stop(0)

    def names(self):
        return sorted(each["path"] for each in self._bucket.list().collect())

    def _has_bucket(self):
        """A bucket is a folder of the filer."""
        assert self.process.exit_code() is None, (self.folder / "weed.log").read_text()
        filer = f"http://127.0.0.1:{self._ports['filer.port']}"
        try:
            httpx.get(self.endpoint, trust_env=False)
            return httpx.post(f"{filer}/buckets/archive/", trust_env=False).status_code in (201, 409)
        except httpx.TransportError:
            return False
