"""`awp-celery serve` as a real process."""

import os
import re

import httpx

from tests.support.interpreters import start_module
from tests.support.processes import until

TOKEN = "a-token-for-tests"


class Service:
    def __init__(self, folder, **env):
        folder.mkdir(parents=True, exist_ok=True)
        self._log = folder / "serve.log"
        with self._log.open("wb") as log:
            words = ["awp_celery", "serve", "--port", "0"]
            self.process = start_module(words, env={**os.environ, **env}, cwd=folder, output=log)
        until(lambda: "http://" in self.log or self.process.exit_code() is not None, "the service")
        assert self.process.exit_code() is None, self.log
        self.url = re.search(r"http://\S+", self.log)[0]
        headers = {"authorization": f"Bearer {env['AWP_API_TOKEN']}"} if "AWP_API_TOKEN" in env else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=90, trust_env=False)

    @property
    def log(self):
        return self._log.read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        self.process.stop(10)
