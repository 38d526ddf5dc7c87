import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from awp_celery.testing import Answer
from tests.support.fleet import Fleet
from tests.support.folders import write
from tests.support.schemas import fitting_answer

BUILD = """
async def main(sdk):
    config = json.loads((await sdk.file.read("data/scoring_config.json"))["data"]["content"])
    for name, weight in config.items():
        code = f"def handler(*, value):\\n    return {{'ok': True, 'data': {{'score': value * {weight}}}}}"
        made = await sdk.tools.create(f"scoring.{name}", f"Scores {name}.", {"value": {"type": "number"}}, code)
        assert made["ok"], made
    return [f"scoring.{name}" for name in config]
"""
RANK = """
async def main(sdk):
    items = json.loads((await sdk.file.read("data/items.json"))["data"]["content"])
    for item in items:
        speed, price = await sdk.scoring.speed(value=item["speed"]), await sdk.scoring.price(value=item["price"])
        item["total"] = speed["data"]["score"] + price["data"]["score"]
    return [{"name": item["name"], "total": item["total"]} for item in sorted(items, key=lambda item: -item["total"])]
"""


@pytest.fixture
def site():
    """A search engine with one hit, and the page it names."""

    class Pages(BaseHTTPRequestHandler):
        def do_GET(self):
            hits = {"results": [{"title": "Tides", "url": f"{url}/tides", "content": "About tides"}]}
            body = json.dumps(hits) if self.path.startswith("/search") else "The moon pulls the sea."
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Pages) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield url
        server.shutdown()


def test_the_researcher_searches_and_fetches(corpus, site, tmp_path):
    def script(call):
        if "web_search" not in call.tools:
            return fitting_answer(call)
        match call.tool_results:
            case []:
                return Answer(tool_calls=[("web.search", {"query": "tides"})])
            case [found]:
                return Answer(tool_calls=[("http.request", {"url": found["data"]["results"][0]["url"]})])
        return fitting_answer(call) | {"sources": [call.tool_results[1]["data"]["body"]]}

    settings = {
        "AWP_SEARCH_PROVIDER": "searxng",
        "AWP_SEARCH_URL": site,
        "AWP_HTTP_ALLOWED_HOSTS": "127.0.0.1",
    }
    with Fleet(tmp_path, **settings) as fleet:
        fleet.add_worker()
        fleet.model.script = script
        done = fleet.command(
            "run", corpus / "workflows/02-research-pipeline", "-t", "Explain the tides", "--json"
        )

    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["state"]["researcher"]["sources"] == ["The moon pulls the sea."]


@pytest.mark.needs("sandbox")
def test_one_agent_builds_scoring_tools_and_the_next_uses_them(corpus, fleet, tmp_path):
    def script(call):
        builds = "Tool Builder" in call.system
        if not call.tool_results:
            return Answer(tool_calls=[("code.execute", {"code": BUILD if builds else RANK})])
        return fitting_answer(call) | {
            "tool_names" if builds else "rankings": call.tool_results[0]["data"]["result"]
        }

    items = [{"name": "cart", "speed": 1, "price": 5}, {"name": "bike", "speed": 4, "price": 2}]
    write(
        tmp_path,
        {"data/items.json": json.dumps(items), "data/scoring_config.json": '{"speed": 3, "price": 1}'},
    )
    fleet.model.script = script
    words = (
        "run",
        corpus / "workflows/07-dynamic-tools",
        "-t",
        "Rank them",
        "--input",
        tmp_path / "data",
        "--json",
    )
    done = fleet.command(*words)

    assert done.returncode == 0, done.stderr
    rankings = json.loads(done.stdout)["state"]["analyst"]["rankings"]
    assert rankings == [{"name": "bike", "total": 14}, {"name": "cart", "total": 8}]
