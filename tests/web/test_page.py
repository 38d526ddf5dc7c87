"""The console and Flower in headless Chromium."""

import re
import threading

import pytest
from selenium.webdriver import ActionChains, Keys

from awp_celery.testing import Answer, Failure
from tests.support.browser import Browser
from tests.support.flower import running_flower
from tests.support.folders import OK, QUICK_RETRY, asker, delegate, graph_files
from tests.support.processes import until
from tests.support.service import TOKEN
from tests.support.tools import by_agent, calling, with_tools
from tests.support.trees import lead, led_by, tree

pytestmark = [pytest.mark.slow, pytest.mark.needs("chromium", "chromedriver")]

MARKUP = '<img src="data:," id="injected"><script>document.title = "injected"</script>'
APPROVAL = {"security": {"approval": {"tools": ["file.write"]}}}
NOTE = ("file_write", {"path": "output/refund.md", "content": "Refund $42 for order 1234."})


@pytest.fixture(scope="module")
def browser(service):
    with Browser() as started:
        started.get(service.url)
        for token, then in (("wrong", "That token was refused"), (TOKEN, "Any status")):
            started.sign_in(token)
            started.sees(then)
        yield started


@pytest.fixture
def page(browser, service):
    browser.get(service.url)
    browser.get_log("browser")
    yield browser
    # A refusal is logged as the network's, and Chromium has advice on any form with a password.
    harmless = ("network", "recommendation")
    assert [line for line in browser.get_log("browser") if line["source"] not in harmless] == []


def test_it_follows_a_live_run_and_approves_a_call(fleet, page, tmp_path):
    go_on = threading.Event()
    flaky = iter(["not JSON"] * 3)
    fleet.model.script = by_agent(
        triage=lambda call: go_on.wait(60) and OK,
        orders=Answer({"order": 1234, "note": MARKUP, "confidence": 0.9}, delay=0.4),
        policy=lambda call: Answer(next(flaky, OK), delay=0.1),
        refund=calling(("file_list", {"path": "workspace"}), NOTE, then=OK),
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
        manifest={"workflow": about, **APPROVAL},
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
    page.press("refund")
    page.sees("replayed", "#step")
    page.sees("Answered by", "#step")
    page.picture("replayed")
    page.press("State it was shown")
    page.sees('"order": 1234,\n', "#step > :last-child")
    page.press("orders")
    page.sees("<script>document.title")
    page.picture("complete")
    assert not page.find_elements("id", "injected")

    page.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    page.press("output/refund.md")
    saved = tmp_path / "refund.md"
    until(lambda: saved.exists() and saved.read_text() == NOTE[1]["content"])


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


def named(name):
    return {"workflow": {"name": name, "version": "1.0.0", "description": "For the console."}}


def test_it_starts_a_run_shows_its_text_and_its_prompt_and_forks_it(fleet, page, tmp_path):
    words = " ".join(f"word{number}" for number in range(2000))
    # The first reply is slow enough to outlast the test, which ends it by a cancel.
    replies = iter([Answer({"essay": f"{MARKUP} {words}", "confidence": 0.9}, pace=0.1)])
    fleet.model.script = lambda call: next(replies, OK)
    fleet.client.deploy(fleet.write(graph_files({"writer": []}, manifest=named("essays"))))
    upload = tmp_path / "notes.bin"
    upload.write_bytes(bytes(range(256)))

    page.press("Start a run")
    page.find("option[value=essays]").click()
    for name, text in {
        "task": "Write on tides.",
        "files": upload,
        "model": "priced",
        "max_tokens": 90000,
    }.items():
        page.find(f"[name={name}]").send_keys(str(text))
    page.picture("start")
    page.find("[name=max_tokens]").send_keys("\n")
    page.sees("word5", "#live")
    page.sees("word25", "#live")
    page.picture("live")
    assert "word1999" not in page.text_of("#live")
    assert not page.find_elements("id", "injected")
    handle = fleet.client.get(page.current_url.rpartition("/")[2])
    assert (handle.read_file("workspace/inputs/notes.bin"), handle.status().caps["max_tokens"]) == (
        upload.read_bytes(),
        90000,
    )

    handle.cancel()
    page.sees("cancelled", "#status")
    page.press("Fork from here")
    page.switch_to.alert.accept()
    page.sees(f"forked from {handle.run_id}")
    page.sees("Write on tides.", "#step [data-role=user]")
    page.sees("from cache · $", "#step")
    page.picture("prompt")


def waiting_refund(fleet, run_id, **options):
    fleet.model.script = calling(NOTE)
    files = graph_files({"refund": []}, agents={"refund": with_tools("file.*")}, manifest=APPROVAL)
    handle = fleet.submit(files, run_id=run_id, **options)
    until(lambda: handle.status().waiting)
    return handle


def inbox_item(page, run_id):
    return page.eventually(lambda: page.find_element("xpath", f"//section[.//a[.='{run_id}']]"))


def test_the_inbox_approves_and_denies_by_keyboard(fleet, page):
    first = waiting_refund(fleet, "refund-1", tenant="acme")
    page.press("Inbox")
    reason = inbox_item(page, "refund-1").find_element("tag name", "input")
    reason.send_keys("Too much.\n")  # Enter decides nothing.
    second = waiting_refund(fleet, "refund-2")
    other = inbox_item(page, "refund-2")
    page.picture("inbox")

    ActionChains(page).send_keys(Keys.TAB, Keys.TAB, Keys.ENTER).perform()
    page.sees("Denied.")
    other.find_element("tag name", "input").send_keys(Keys.TAB, Keys.ENTER)
    page.sees("Approved.")
    page.picture("inbox-answered")
    [denied], [approved] = (each.result(60).state["refund"]["results"] for each in (first, second))
    assert (denied["status"], approved["status"]) == (403, 200)
    assert "Too much." in denied["error"]


@pytest.mark.parametrize("view", ["inbox", "runs/{}"])
@pytest.mark.parametrize(
    ("is_cancelled", "told"), [(False, "Someone has already answered"), (True, "The run has ended")]
)
def test_whoever_answers_second_is_told_that_it_changed_nothing(
    fleet, page, service, view, is_cancelled, told
):
    handle = waiting_refund(fleet, None)
    go_on = threading.Event()
    fleet.model.script = lambda call: go_on.wait(60) and OK
    page.get(f"{service.url}/#/{view.format(handle.run_id)}")
    page.sees(handle.run_id)
    page.sees("asks to call")
    # A hidden tab is not refreshed, so the form outlasts its wait.
    page.execute_script("Object.defineProperty(document, 'hidden', {value: true, configurable: true})")
    if is_cancelled:
        handle.cancel()
        handle.result(60)
    else:
        handle.signal(handle.status().waiting[0].signal)

    page.press("Deny")
    page.sees(told)
    page.execute_script("delete document.hidden; document.dispatchEvent(new Event('visibilitychange'))")
    go_on.set()
    ending = handle.result(60).status
    page.sees("0 waiting" if view == "inbox" else ending)
    page.sees(told)
    page.picture(f"late-{view[:4]}")
    assert "Denied" not in page.text_of()


def test_what_is_approved_and_what_is_sent_are_exactly_as_they_were_given(fleet, page, service):
    long_id = 2**53 + 1
    reversing = ("file_write", {"path": "output/a.md", "content": "to \u202e4321"})
    fleet.model.script = calling([("arithmetic.add", {"a": long_id, "b": 0})], reversing, then=OK)
    gate = {"type": "wait", "agent": "", "signal": "go", "depends_on": ["clerk"]}
    approval = {"security": {"approval": {"tools": ["arithmetic.add", "file.write"]}}}
    agents = {"clerk": with_tools("arithmetic.*", "file.*")}
    handle = fleet.submit(graph_files({"clerk": [], "gate": gate}, agents=agents, manifest=approval))

    page.get(f"{service.url}/#/runs/{handle.run_id}")
    for shown in (f'"a": {long_id}', r"to \u202e4321"):
        page.sees(shown, ".notice pre")
        page.press("Approve")
    page.sees("gate waits for the signal go")
    page.find(".notice input").send_keys(f'{{"id": {long_id}}}\n')
    assert handle.result(60).state["gate"] == {"id": long_id}


def test_a_link_that_was_cut_off_says_so(page, service):
    page.get(f"{service.url}/#/runs/order%3")
    page.sees("cannot be a run id", "#trouble")


def test_live_text_is_dropped_when_its_call_starts_over(fleet, page, service):
    watched = threading.Event()
    slow = " ".join(f"second{number}" for number in range(2000))
    broken = " ".join(f"first{number}" for number in range(30))
    seen = threading.Event()
    replies = iter(
        [(watched, Answer(broken, pace=0.1, broken_by=Failure(529))), (seen, Answer(slow, pace=0.1))]
    )

    def script(call):
        allowed, answer = next(replies)
        allowed.wait(60)
        return answer

    fleet.model.script = script
    handle = fleet.submit(graph_files({"writer": []}))
    page.get(f"{service.url}/#/runs/{handle.run_id}")
    page.sees("running", "#status")
    watched.set()
    page.sees("first1", "#live")
    page.sees("started over", "#live")
    assert "first" not in page.text_of("#live")
    seen.set()
    page.sees("second5", "#live")
    page.picture("restarted")
    assert "first" not in page.text_of("#live")
    assert len(page.find_elements("css selector", "#live pre")) == 1


def test_it_shows_the_spend(fleet, page):
    files = graph_files({"only": []}, manifest=named("spender"))
    usage = fleet.run(files, model="priced", tenant="initech").usage

    page.press("Spend")
    page.sees("priced", "table")
    page.sees("Tenants today")
    page.picture("spend")
    page.find("option[value=workflow]").click()
    page.find("option[value=tokens]").click()
    page.sees(f"spender 1 {usage.tokens:,} $", "table")
    page.sees(f"initech {usage.tokens:,}")
    page.sees("Tokens by day")
    assert page.find_elements("css selector", ".chart rect")


def test_a_token_gets_no_button_that_it_may_not_press(fleet, page, service):
    waiting_refund(fleet, "refund-3")
    reader, submitter = (
        fleet.command("token", "create", f"console-{scope}", "--scope", scope).stdout.strip()
        for scope in ("read", "submit")
    )
    try:
        page.press("Sign out")
        page.sign_in(submitter)
        page.sees("cannot open the console")
        page.sign_in(reader)
        page.press("refund-3")
        page.sees("needs the scope “approve”")
        page.sees("Prompt as sent")
        page.picture("reader")
        assert [each.text for each in page.find_elements("css selector", "button:not(.link)")] == []
        assert "Start a run" not in page.text_of("nav")
        page.get(f"{service.url}/#/start")
        page.sees("needs the scope “submit”")
    finally:
        for scope in ("read", "submit"):
            fleet.client._link.store.tokens.revoke(f"console-{scope}")
        page.execute_script("sessionStorage.setItem('token', arguments[0])", TOKEN)


def test_flower_lists_our_tasks(fleet, browser, tmp_path):
    def lists_a_new_run():  # Flower turns the workers' events on some time after it starts
        run_id = fleet.run(graph_files({"only": []}), "A private prompt").run_id
        browser.get(f"{url}/tasks")
        browser.eventually(lambda: re.search("Showing|No tasks to show", browser.page_source))
        text = browser.find_element("tag name", "body").text
        return run_id in text and "awp.test-flow." in text

    with running_flower(tmp_path, fleet.env) as url:
        until(lists_a_new_run, "our tasks in Flower")
        browser.keep("flower")
        assert "private prompt" not in browser.page_source
