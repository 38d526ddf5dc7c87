"""A clerk looks an order up, pays it back and answers the customer. Nothing here knows that a worker can die."""

import os
from pathlib import Path

from awp_celery import Workflow

flow = Workflow("complaints", max_tokens=20_000, env=["BANK_STATEMENT"])


@flow.tool(read_only=True)
def look_up(order: int) -> str:
    """Find an order."""
    return f"Order {order} cost $40, and broke in transit."


@flow.tool
def refund(order: int, dollars: int) -> str:
    """Pay the customer back."""
    # The bank is a file. It does not notice a repeat, so a second payment would be a second line.
    with Path(os.environ["BANK_STATEMENT"]).open("a") as statement:
        print(f"${dollars} for order {order}", file=statement)
    return "Paid."


flow.agent("clerk", "Settle the complaint. Look the order up first.", tools=[look_up, refund])
