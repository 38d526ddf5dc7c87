"""The kinds of workflow in the mix."""

from dataclasses import dataclass

from tests.chaos.bank import PAY
from tests.faults.support import capped, graph, loop, talker
from tests.support.folders import agent_files
from tests.support.tools import with_tools

TIGHT_CAP = 3000

_RETRYING = {"error_handling": {"max_retries": 1, "retry_delay": 0.1}}
_WITH_STAND_IN = {"error_handling": {**_RETRYING["error_handling"], "fallback_agent": "stand_in"}}
_PAYS = with_tools(PAY)

_DIAMOND = {"top": [], "left": ["top"], "middle": ["top"], "right": ["top"], "bottom": ["left", "right"]}
_SPENDERS = {f"spender_{number}": [] for number in range(8)}
_FAN_OUT = {
    "each": {"fan_out": {"enabled": True, "source_field": "things", "max_parallel": 4}},
    "join": ["each"],
}
_PAUSE = {
    "before": [],
    "pause": {"type": "wait", "agent": "", "duration": 1, "depends_on": ["before"]},
    "after": ["pause"],
}
_NESTING = {
    "before": [],
    "inner": {"agent": "", "subworkflow": "inner", "depends_on": ["before"]},
    "after": ["inner"],
}
# It pays between two model calls, and raises if the second is answered in prose.
_CASHIER = f"""
from awp.runtime.llm import LLMClient

class Agent:
    def __init__(self, tool_registry):
        self.tools = tool_registry

    def run(self, task, state):
        messages = [
            {{"role": "system", "content": "You are the agent cashier."}},
            {{"role": "user", "content": task}},
        ]
        plan = LLMClient().chat_text(messages)
        self.tools.call("{PAY}", {{"order": task + "/cashier"}})
        messages.append({{"role": "assistant", "content": plan}})
        messages.append({{"role": "user", "content": "Report in JSON."}})
        return {{"cashier": LLMClient().chat_json(messages)}}
"""


@dataclass(frozen=True)
class Kind:
    files: dict
    # The reason that some step is built to end with. Without one, the run has to be complete in the end.
    meets: str | None = None
    cap: int | None = None


def kind_of(run_id):
    return run_id.rpartition("-")[2]


def kinds(bank):
    """By name. An agent pays if it is offered the bank's tool."""
    tool = bank.tool_files()
    inner = graph(_DIAMOND, _RETRYING, agents={"left": _PAYS}, files=tool)
    inner_files = {f"inner/{path}": text for path, text in inner.items()}
    ready_queue = {**_RETRYING, "scheduler": "ready_queue"}
    talking = {"talker": talker("talker", 4)}
    return {
        "levels": Kind(graph(_DIAMOND, _RETRYING, agents={"top": _PAYS}, files=tool)),
        "ready_queue": Kind(graph(_DIAMOND, ready_queue, agents={"right": _PAYS}, files=tool)),
        "delegation": Kind(loop(_RETRYING, files=tool)),
        "own_code": Kind(graph({"talker": [], "after": ["talker"]}, _RETRYING, code=talking)),
        "paying_code": Kind(
            graph(
                {"cashier": [], "after": ["cashier"]},
                _RETRYING,
                agents={"cashier": _PAYS},
                code={"cashier": _CASHIER},
                files=tool,
            )
        ),
        "stand_in": Kind(
            graph(
                {"payer": []},
                _WITH_STAND_IN,
                agents={"payer": _PAYS},
                files=tool | agent_files("stand_in", _PAYS),
            )
        ),
        "fan_out": Kind(graph(_FAN_OUT, _RETRYING, manifest=_things(6))),
        "paying_fan_out": Kind(
            graph(_FAN_OUT, _RETRYING, agents={"each": _PAYS}, manifest=_things(2), files=tool)
        ),
        "timer": Kind(graph(_PAUSE, _RETRYING)),
        "subworkflow": Kind(graph(_NESTING, _RETRYING, files=inner_files)),
        "refused": Kind(
            graph({"refused": [], "sibling": [], "after": ["sibling"]}, _RETRYING), meets="provider_error"
        ),
        "capped": Kind(
            graph(_SPENDERS, _RETRYING, run_budget=capped(TIGHT_CAP)), meets="budget_exhausted", cap=TIGHT_CAP
        ),
        "capped_loop": Kind(
            loop(_RETRYING, budget={"max_total_tokens": TIGHT_CAP}), meets="budget_exhausted", cap=TIGHT_CAP
        ),
    }


def _things(number):
    return {"state": {"initial": {"things": [f"item-{index}" for index in range(number)]}}}
