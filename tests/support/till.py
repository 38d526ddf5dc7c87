"""A tool that is not safe to repeat, whose effects are counted outside the runtime, and workflows that use it."""

from dataclasses import dataclass

from awp_celery.testing import Answer, Failure
from tests.support.folders import OK, QUICK_RETRY, asker, complete, delegate, graph_files, loop_files, managed
from tests.support.tools import with_tools

NO_CREDIT = Failure(429, "You have no credit left", code="insufficient_quota")
ENGINES = ("graph", "loop")

_SOURCE = """
import os
from mcp.server.fastmcp import FastMCP
app = FastMCP("till")

@app.tool("till.pay")
def pay(order: str, note: str = "") -> dict:
    with open({book}, "a") as book:
        book.write(order + "\\n")
    if order == "declined":
        return {{"ok": False, "status": 503, "error": "The bank is closed."}}
    if order == "broken":
        raise RuntimeError("The receipt did not print.")
    return {{"paid": order}}
"""


def till_files(book_expression):
    return {"mcp/till.py": _SOURCE.format(book=book_expression)}


def pay(order, **more):
    return Answer(tool_calls=[("till.pay", {"order": order, **more})])


def paying(*orders, then=OK):
    """A script that pays one order a turn, and then answers."""

    def script(call):
        done = len(call.tool_results)
        if done < len(orders):
            return pay(orders[done])
        return then(call) if callable(then) else then

    return script


@dataclass
class Till:
    book: object

    @property
    def files(self):
        return till_files(repr(str(self.book)))

    @property
    def paid(self):
        return self.book.read_text().split() if self.book.exists() else []

    def submit_clerk(self, fleet, engine, script, *, execution=QUICK_RETRY, **keys):
        """One agent named clerk, as a graph's node or as a delegated worker."""
        if engine == "graph":
            fleet.model.script = script
            agents = {"clerk": with_tools("till.pay")}
            return fleet.submit(
                graph_files({"clerk": []}, agents=agents, files=self.files, execution=execution, **keys)
            )
        fleet.model.script = managed(delegate("clerk", tools_allowed=["till.pay"]), complete(), worker=script)
        return fleet.submit(loop_files(files=self.files, execution=execution, **keys))


def bought(model, name="clerk"):
    """For each call that the agent was billed for, how many tool results it had been sent."""
    return [len(call.tool_results) for call in model.calls if call.tokens and asker(call) == name]
