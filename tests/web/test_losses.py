"""The losses of `refine` and `optimize` on the run page, in headless Chromium."""

import pytest

from tests.support.browser import Browser
from tests.support.explaining import explaining
from tests.support.folders import EXAMPLES
from tests.support.service import TOKEN

pytestmark = [pytest.mark.slow, pytest.mark.needs("chromium", "chromedriver")]


@pytest.fixture(scope="module")
def page(service):
    with Browser() as browser:
        browser.get(service.url)
        browser.sign_in(TOKEN)
        browser.sees("Any status")
        yield browser


def test_a_refinement_shows_each_iteration_and_leads_to_its_run(fleet, page, service):
    fleet.model.script = explaining
    seed = fleet.client.submit(EXAMPLES / "research", "Why is the sky blue?").result(60)
    handle = fleet.client.refine(seed.run_id)
    page.get(f"{service.url}/#/runs/{handle.run_id}")
    standing = handle.result(60).state["refinement"]

    page.sees(f"{seed.loss.total:.4f}", "[data-line=Seed]")
    page.sees("best", "[data-line='Iteration 1']")
    page.sees("complete", "#status")
    page.picture("refinement")
    page.find_element("css selector", "[data-line='Iteration 1'] a").click()
    page.sees(f"loss {standing['best_loss']:.4f} · part of", ".about")


def test_an_optimization_shows_each_epoch_with_its_tasks(fleet, page, service):
    fleet.model.script = explaining
    suite = EXAMPLES / "explain.suite.yaml"
    handle = fleet.client.optimize(suite, epochs=2, with_textgrad=True, repeats=2, tenant="on-the-page")
    last = handle.result(180).state["optimization"]["epochs"][-1]
    page.get(f"{service.url}/#/runs/{handle.run_id}")

    page.sees(f"{last['mean_loss']:.4f}", "[data-line='Epoch 2']")
    page.sees("Kept a change to worker_pitfalls", "#losses")
    page.picture("optimization")
    page.find_element("css selector", "[data-line='Epoch 2'] details a").click()
    page.sees("why there are two tides", ".task")
