"""The tools `arithmetic.add`, `arithmetic.subtract`, `arithmetic.multiply` and `arithmetic.divide`."""

import operator
import sys
from collections.abc import Callable

from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Tool, parameters


def _tool(action: str, sign: str, operation: Callable[[float, float], float]) -> Tool:
    def run(call: Call, args: Json) -> Json:
        try:
            result = operation(args["a"], args["b"])
        except ZeroDivisionError:
            raise ToolError(400, "Cannot divide by zero. Give a b other than 0.") from None
        except OverflowError:
            result = float("inf")
        if not abs(result) <= sys.float_info.max:  # JSON has neither infinity nor NaN.
            raise ToolError(400, "The result is too large. Use smaller numbers.")
        return {"result": result}

    operands = parameters(["a", "b"], a={"type": "number"}, b={"type": "number"})
    return Tool(f"arithmetic.{action}", f"a {sign} b", operands, run, repeatable=True, read_only=True)


TOOLS: tuple[Tool, ...] = (
    _tool("add", "+", operator.add),
    _tool("subtract", "-", operator.sub),
    _tool("multiply", "*", operator.mul),
    _tool("divide", "/", operator.truediv),
)
