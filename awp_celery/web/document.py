"""The console as one document, whose policy admits its own script and style by hash and nothing else."""

import base64
import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files

from starlette.responses import HTMLResponse

_SHARED_SCRIPTS = ("dom.js", "words.js", "parts.js", "server.js", "answer.js", "chart.js")
_RUN_SCRIPTS = (
    "summary.js",
    "shape.js",
    "timeline.js",
    "story.js",
    "step.js",
    "live.js",
    "losses.js",
    "run.js",
)
_OTHER_VIEWS = ("list.js", "inbox.js", "spend.js", "start.js")
# The last one starts the page, once all the others have been declared.
_SCRIPTS = (*_SHARED_SCRIPTS, *_RUN_SCRIPTS, *_OTHER_VIEWS, "main.js")
_STYLES = ("style.css", "views.css")


def reply(status: int = 200, headers: Mapping[str, str] | None = None) -> HTMLResponse:
    html, policy = _assembled()
    return HTMLResponse(html, status, {"content-security-policy": policy, **(headers or {})})


@cache
def _assembled() -> tuple[str, str]:
    """The page's HTML, and its content security policy."""
    script = "\n".join(map(_read, _SCRIPTS))
    style = "\n".join(map(_read, _STYLES))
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
