"""What a library does, in the standard library alone. The tests put this text into their agents."""

import http.client
import json
import os
from urllib.parse import urlsplit

PATHS = {"chat": "/chat/completions", "responses": "/responses", "messages": "/v1/messages"}
MODELS = {"chat": "gpt-6.1-terra", "responses": "gpt-6.1-terra", "messages": "claude-sonnet-5-5"}


def body_for(wire, text, **fields):
    turns = {"input" if wire == "responses" else "messages": [{"role": "user", "content": text}]}
    return {"model": MODELS[wire], **turns, **fields}


def start(wire, body, path=None, key=None, base=None, timeout=60, headers=None):
    """Send a request, and give its connection."""
    maker = "ANTHROPIC" if wire == "messages" else "OPENAI"
    url = urlsplit(base or os.environ[f"{maker}_BASE_URL"])
    key = key or os.environ[f"{maker}_API_KEY"]
    signed = {"x-api-key": key} if wire == "messages" else {"authorization": f"Bearer {key}"}
    connection = http.client.HTTPConnection(url.netloc, timeout=timeout)
    connection.request("POST", url.path + (path or PATHS[wire]), json.dumps(body), signed | (headers or {}))
    return connection


def post(wire, body, **how):
    """Give the status, the header x-should-retry and the text of the answer."""
    response = start(wire, body, **how).getresponse()
    return [response.status, response.getheader("x-should-retry"), response.read().decode()]


def ask(text, **fields):
    status, _, answer = post("chat", body_for("chat", text, **fields))
    if status != 200:
        raise RuntimeError(answer)
    return json.loads(answer)["choices"][0]["message"]["content"]
