"""The run page as one document, whose policy admits its own script and style by hash and nothing else."""

import base64
import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files

from starlette.responses import HTMLResponse

_SCRIPTS = ("base.js", "list.js", "shape.js", "timeline.js", "detail.js", "run.js", "main.js")


def reply(status: int = 200, headers: Mapping[str, str] | None = None) -> HTMLResponse:
    html, policy = _assembled()
    return HTMLResponse(html, status, {"content-security-policy": policy, **(headers or {})})


@cache
def _assembled() -> tuple[str, str]:
    """The page's HTML, and its content security policy."""
    script = "\n".join(map(_read, _SCRIPTS))
    style = _read("style.css")
    html = _read("index.html").replace("<style>", f"<style>{style}").replace("<script>", f"<script>{script}")
    policy = (
        f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    )
    return html, policy


def _read(name: str) -> str:
    return (files(__package__) / "page" / name).read_text("utf-8")


def _hash(text: str) -> str:
    digest = hashlib.sha256(text.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
