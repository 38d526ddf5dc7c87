import pytest

from tests.faults.support import POOLS, graph
from tests.support.processes import until
from tests.support.tools import calling, with_tools

PAY = """
import time
from pathlib import Path
from mcp.server.fastmcp import FastMCP
app = FastMCP("bank")

@app.tool("bank.pay")
def pay(book: str, linger: bool) -> dict:
    with open(book, "a") as file:
        file.write("paid\\n")
    Path("output/receipt.txt").write_text("one payment")
    if linger:
        time.sleep(600)
    return {"paid": True}
"""
FILES = graph(
    {"payer": []}, agents={"payer": with_tools("bank.pay", "file.read")}, files={"mcp/bank.py": PAY}
)


def test_killed_between_the_action_and_its_record(own, tmp_path):
    book, first = tmp_path / "book", own.start()
    own.model.script = calling(("bank.pay", {"book": str(book), "linger": True}))
    handle = own.submit(FILES)
    until(lambda: book.exists() and book.read_text(), "the payment")
    own.start()
    first.kill()
    (told,) = handle.result(60).state["payer"]["results"]

    assert (told["ok"], told["data"], book.read_text()) == (False, {"outcome": "outcome_unknown"}, "paid\n")
    assert len(own.model.calls) == 2
    assert own.balances(handle.run_id)["tool_calls"].committed == 1


@pytest.mark.parametrize("pool", POOLS)
def test_killed_after_the_record(own, hold, tmp_path):
    book, first = tmp_path / "book", own.start()
    script = calling(
        ("bank.pay", {"book": str(book), "linger": False}), ("file.read", {"path": "output/receipt.txt"})
    )
    gate = hold(own.model, lambda call: len(call.tool_results) == 1, script)
    handle = own.submit(FILES)
    gate.wait_for()
    own.start(
        env={"AWP_DENIED_TOOLS": "bank.*"}
    )  # a worker that would offer other tools replays all the same
    first.kill()
    gate.open()
    paid, read = handle.result(60).state["payer"]["results"]

    assert (paid["data"], read["data"]["content"], book.read_text()) == (
        {"paid": True},
        "one payment",
        "paid\n",
    )
    # Only the call that was in flight is sent twice.
    assert [len(call.tool_results) for call in own.model.calls] == [0, 1, 1, 2]
    assert handle.read_file("output/receipt.txt") == b"one payment"
