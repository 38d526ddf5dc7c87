"""A clerk judges a complaint, a person approves any refund, and a step writes the letter."""

from typing import Any

from pydantic import BaseModel, Field

from awp_celery import Workflow

flow = Workflow("refunds", max_tokens=50_000)


class Verdict(BaseModel):
    answer: str = Field(description="What to tell the customer")
    refund: float = Field(ge=0, description="The dollars to pay back, or 0")


@flow.tool(read_only=True)
def look_up(order: int) -> dict[str, Any]:
    """Find an order."""
    return {"order": order, "price": 40, "state": "broken in transit"}


clerk = flow.agent("clerk", "Settle the complaint. Look the order up first.", output=Verdict, tools=[look_up])
sign_off = flow.approval("sign_off", after=clerk, when="state.clerk.refund > 0")


@flow.step(after=sign_off)
def pay(state: dict[str, Any]) -> dict[str, float]:
    return {"paid": state["clerk"]["refund"]}


@flow.step(after=[clerk, pay])
def letter(state: dict[str, Any]) -> str:
    return f"Dear customer: {state['clerk']['answer']}"


if __name__ == "__main__":
    result = flow.run("Order 7 arrived broken", run_id="order-7")
    print(result.state.get("letter", result.message))
