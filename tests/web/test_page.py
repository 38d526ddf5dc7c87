"""The run page and Flower in headless Chromium. SCREENSHOTS names a folder to keep pictures in."""

import os
import re
import shutil
import threading
from pathlib import Path

import pytest
from selenium import webdriver
from selenium.common import ElementNotInteractableException, StaleElementReferenceException
from selenium.webdriver.support.wait import WebDriverWait

from awp_celery.testing import Answer, Failure
from tests.support.flower import running_flower
from tests.support.folders import OK, QUICK_RETRY, asker, delegate, graph_files
from tests.support.processes import until
from tests.support.service import TOKEN
from tests.support.tools import by_agent, calling, with_tools
from tests.support.trees import lead, led_by, tree

pytestmark = [pytest.mark.slow, pytest.mark.needs("chromium", "chromedriver")]

MARKUP = '<img src="data:," id="injected"><script>document.title = "injected"</script>'
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --disable-dev-shm-usage --no-proxy-server --window-size=1280,960"
)


class Browser(webdriver.Chrome):
    def eventually(self, condition):
        redrawn = [StaleElementReferenceException, ElementNotInteractableException]
        return WebDriverWait(self, 60, 0.05, redrawn).until(lambda _: condition())

    def sees(self, words, where="body"):
        self.eventually(lambda: words in self.find_element("css selector", where).text)

    def press(self, words):
        path = f"//*[self::button or self::a or self::summary][starts-with(., '{words}')]"
        self.eventually(lambda: self.find_element("xpath", path).click() or True)

    def picture(self, name):
        if folder := os.environ.get("SCREENSHOTS"):
            self.save_screenshot(Path(folder, f"{name}.png"))


@pytest.fixture(scope="module")
def browser(service):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with Browser(options, webdriver.ChromeService(shutil.which("chromedriver"))) as started:
        started.get(service.url)
        for token, then in (("wrong", "That token was refused"), (TOKEN, "Any status")):
            started.sees("Sign in")
            started.find_element("tag name", "input").send_keys(token, "\n")
            started.sees(then)
        yield started


@pytest.fixture
def page(browser, service):
    browser.get(service.url)
    browser.get_log("browser")
    yield browser
    assert [line for line in browser.get_log("browser") if line["source"] != "network"] == []


def test_it_follows_a_live_run_and_approves_a_call(fleet, page, tmp_path):
    go_on = threading.Event()
    flaky = iter(["not JSON"] * 3)
    note = ("file_write", {"path": "output/refund.md", "content": "Refund $42 for order 1234."})
    fleet.model.script = by_agent(
        triage=lambda call: go_on.wait(60) and OK,
        orders=Answer({"order": 1234, "note": MARKUP, "confidence": 0.9}, delay=0.4),
        policy=lambda call: Answer(next(flaky, OK), delay=0.1),
        refund=calling(("file_list", {"path": "workspace"}), note, then=OK),
        reply=OK,
    )
    about = {"name": "refunds", "version": "1.0.0", "description": "Settles a complaint."}
    files = graph_files(
        {
            "triage": [],
            "orders": ["triage"],
            "policy": ["triage"],
            "refund": ["orders", "policy"],
            "reply": ["refund"],
        },
        agents={"refund": with_tools("file.*")},
        manifest={"workflow": about, "security": {"approval": {"tools": ["file.write"]}}},
        execution=QUICK_RETRY,
        run_budget={"max_total_tokens": 20_000, "max_cost_usd": 25, "max_agent_runs": 10},
    )
    fleet.submit(
        files, "Order 1234 arrived broken. Settle the complaint.", run_id="order-1234", model="priced"
    )

    page.press("order-1234")
    page.sees("running", "[data-step=triage]")
    page.sees("not started", "svg")
    go_on.set()
    page.sees("refund asks to call file.write")
    page.sees("of 20,000")
    page.sees("file.list")
    page.picture("approval")
    page.press("Approve")
    page.sees("complete", "#status")
    page.press("orders")
    page.sees("<script>document.title")
    page.picture("complete")
    assert not page.find_elements("id", "injected")

    page.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    page.press("output/refund.md")
    saved = tmp_path / "refund.md"
    until(lambda: saved.exists() and saved.read_text() == note[1]["content"])


def test_it_shows_a_tree_with_its_failure_and_cancels_and_retries(fleet, page, service):
    go_on = threading.Event()

    def worker(call):
        return Failure(400, "No such model") if asker(call) == "prices" else go_on.wait(60) and OK

    fleet.model.script = led_by(worker, root=lead("market"), market=delegate("prices", "rivals"))
    handle = fleet.submit(tree(), MARKUP)

    page.get(f"{service.url}/#/runs/{handle.run_id}")
    page.sees("rivals", "svg")
    page.sees("No such model")
    page.picture("tree")
    page.press("Cancel run")
    page.switch_to.alert.accept()
    page.sees("cancelled", "#status")
    page.picture("cancelled")
    page.get(f"{service.url}/#/?status=cancelled")
    page.sees("Created")
    page.picture("list")
    page.press(handle.run_id)
    fleet.model.script = led_by(root=lead("market"), market=delegate("prices", "rivals"))
    go_on.set()
    page.press("Retry")
    page.sees("complete", "#status")
    assert not page.find_elements("id", "injected")


def test_it_sends_a_signal_and_masks_private_fields(fleet, page, service):
    fleet.model.script = {"pin": "4711-0815", "note": "The pin is 4711-0815.", "confidence": 0.9}
    gate = {"type": "wait", "agent": "", "signal": "reviewed", "depends_on": ["vault"]}
    private = {"state": {"sharing": {"never_share": ["pin"]}}}
    handle = fleet.submit(graph_files({"vault": [], "gate": gate}, manifest=private))

    page.get(f"{service.url}/#/runs/{handle.run_id}")
    page.sees("gate waits for the signal reviewed")
    page.press("vault")
    page.sees("The pin is")
    assert "4711-0815" not in page.page_source
    page.find_element("css selector", ".notice input").send_keys('{"by": "Ada"}')
    page.press("Send signal")
    assert handle.result(60).state["gate"] == {"by": "Ada"}


def test_flower_lists_our_tasks(fleet, browser, tmp_path):
    def lists_a_new_run():  # Flower turns the workers' events on some time after it starts
        run_id = fleet.run(graph_files({"only": []}), "A private prompt").run_id
        browser.get(f"{url}/tasks")
        browser.eventually(lambda: re.search("Showing|No tasks to show", browser.page_source))
        text = browser.find_element("tag name", "body").text
        return run_id in text and "awp.test-flow." in text

    with running_flower(tmp_path, fleet.env) as url:
        until(lists_a_new_run, "our tasks in Flower")
        browser.picture("flower")
        assert "private prompt" not in browser.page_source
