from pathlib import Path

from mcp.server.fastmcp import FastMCP

app = FastMCP("billing")


@app.tool("billing.refund")
def refund(order: str, dollars: float) -> dict:
    """Refund part or all of an order."""
    with Path("output/refunds.csv").open("a") as book:  # a real one would call the payment service
        book.write(f"{order},{dollars:.2f}\n")
    return {"refunded": dollars}
