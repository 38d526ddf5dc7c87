from pydantic_ai import Agent

from awp_celery import once

agent = Agent("openai:gpt-6.1-terra", instructions="Settle the complaint. Refund an order that came broken.")


@agent.tool_plain
@once
def refund(order: int) -> str:
    """Pay an order's price back."""
    print(f"Refunding order {order}")
    return "refunded"
