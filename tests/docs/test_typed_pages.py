"""Follows the README, the tutorial and each how-to page as a reader would, against the scripted model.

    ```python title="app.py"    a block with a title is saved under that name
    ```sh                       is typed; a command may fail only if the page shows what it then prints
    ```text                     is waited for in the output of the block before it

No other block may stand on such a page. The module of the page's name in `scenes/` has the model's `script`, and may
have `MODEL_PORTS` (ports of the page at which the model answers), `prepare(folder)` and `check(model, terminal)`.
"""

import os
import re
from importlib import import_module
from itertools import zip_longest

import pytest

from awp_celery.llm.providers import PROVIDERS
from awp_celery.testing import ScriptedModel
from tests.docs.pages import TYPED_PAGES, fenced, name_of
from tests.docs.terminal import Terminal
from tests.support.folders import write
from tests.support.ports import free_port
from tests.support.processes import processes_with, until

PORT = re.compile(r"(?:127\.0\.0\.1:|localhost:|--port[ =])(\d{4,5})\b")
# tests/cli/test_install.py installs the package, and `make demo` has a test of its own.
INSTALLS = re.compile(r"^(pip install|python3 -m venv|\. \.venv/bin/activate|git clone|cd awp-celery$|make )")


def scene_of(page):
    name = page.parent.name if page.stem == "index" else page.stem
    return import_module(f"tests.docs.scenes.{name.lower().replace('-', '_')}")


def on_free_ports(text, model_ports, model):
    model_port = PORT.search(model.url)[1]
    ports = {port: str(free_port()) for port in PORT.findall(text)} | dict.fromkeys(
        map(str, model_ports), model_port
    )
    return re.sub(r"\b\d{4,5}\b", lambda number: ports.get(number[0], number[0]), text)


def sent_to(model):
    """An environment in which each provider is the model, and no other host can be reached."""
    closed_port = f"http://127.0.0.1:{free_port()}"
    return {
        **{name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")},
        **{each.url_variable: model.url for each in PROVIDERS.values() if each.url_variable},
        "ANTHROPIC_BASE_URL": model.url.removesuffix("/v1"),
        "HTTP_PROXY": closed_port,
        "HTTPS_PROXY": closed_port,
        "NO_PROXY": "127.0.0.1,localhost",
    }


def follow(blocks, terminal):
    for block, following in zip_longest(blocks, blocks[1:]):
        if block.title:
            write(terminal.folder, {block.title: block.text})
        elif block.language == "text":
            terminal.expect(block.text)
        else:
            lines = block.text.splitlines(keepends=True)
            terminal.type("".join(line for line in lines if not INSTALLS.match(line)))
            shows_output = following and following.language == "text" and not following.title
            assert shows_output or not terminal.has_failed, terminal.output


@pytest.mark.parametrize("page", TYPED_PAGES, ids=name_of)
def test_every_block_is_one_that_is_run(page):
    blocks = fenced(page.read_text())

    assert any(block.language == "sh" for block in blocks)
    assert [block.text for block in blocks if not block.title and block.language not in ("sh", "text")] == []


@pytest.mark.slow
@pytest.mark.needs("bash", "curl")
@pytest.mark.parametrize("page", TYPED_PAGES, ids=name_of)
def test_the_page_does_what_it_says(page, tmp_path, home):
    scene = scene_of(page)
    with ScriptedModel(scene.script) as model:
        text = on_free_ports(page.read_text(), getattr(scene, "MODEL_PORTS", ()), model)
        terminal = Terminal(tmp_path, sent_to(model))
        try:
            if hasattr(scene, "prepare"):
                scene.prepare(terminal.folder)
            follow(fenced(text), terminal)
            if hasattr(scene, "check"):
                scene.check(model, terminal)
            until(lambda: processes_with(home) == [["bash"]], "the page to stop all that it has started")
        finally:
            terminal.close()
