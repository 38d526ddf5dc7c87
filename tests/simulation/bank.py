"""A tool that is not safe to repeat. It counts its own effects, and knows nothing of the runtime's call ids."""

from collections import Counter

from awp_celery.tools.types import Tool, parameters
from tests.simulation.actors import pause

PAY = "bank.pay"


class Bank:
    def __init__(self):
        self.paid = Counter()
        # By order: how many payments of it the model means to make in one conversation.
        self.meant = {}
        self.tool = Tool(PAY, "Pay an order.", parameters(["order"], order={"type": "string"}), self._pay)

    def next_order(self, work, payments_made):
        """What a model pays next for this piece of work, or None once it is done.

        Every conversation asks for the same, whatever it is told of earlier ones. Only the runtime can stop it.
        """
        orders = [f"{work} rent", f"{work} tip", f"{work} tip"]
        self.meant |= Counter(orders)
        return orders[payments_made] if payments_made < len(orders) else None

    def _pay(self, call, arguments):
        pause()  # a process may die or freeze on either side of the effect
        self.paid[arguments["order"]] += 1
        pause()
        return {"paid": arguments["order"]}
