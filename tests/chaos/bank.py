"""A tool that is not safe to repeat. Its effects are lines in a file that the runtime knows nothing of."""

from collections import Counter, defaultdict

PAY = "bank.pay"

_TOOL = '''
import time

from mcp.server.fastmcp import FastMCP

app = FastMCP("bank")


@app.tool("{name}")
def pay(order: str):
    """Pay an order."""
    with open({statement!r}, "a") as statement:
        statement.write(order + "\\n")
    time.sleep(0.2)  # so that some workers die after the payment and before its record
    return {{"paid": order}}
'''


def order_for(run_id, payer):
    """The one order that this payer has to pay, however often it is asked."""
    return f"{run_id}/{payer}"


class Bank:
    def __init__(self, folder):
        self._statement = folder / "payments.txt"
        self._statement.touch()

    def tool_files(self):
        return {"mcp/bank.py": _TOOL.format(name=PAY, statement=str(self._statement))}

    def payments(self):
        """By run: how often each of its orders was paid."""
        by_run = defaultdict(Counter)
        for order in self._statement.read_text().splitlines():
            run_id = order.partition("/")[0]
            by_run[run_id][order] += 1
        return by_run
