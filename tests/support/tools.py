"""Scripts for agents that call tools."""

from awp_celery.testing import Answer
from tests.support.folders import NO_RETRIES, asker, graph_files

DOUBLER = {
    "name": "dynamic.double",
    "description": "Doubles a number.",
    "parameters": {"type": "object", "properties": {"n": {"type": "number"}}},
    "code": "def handler(*, n=0):\n    return {'ok': True, 'status': 200, 'data': {'n': 2 * n}, 'error': None}",
}


def with_tools(*allowed, codemode=None, sandbox=None, **tools):
    """Keys for an agent's file."""
    capabilities = {"tools": {"enabled": True, "allowed": list(allowed), **tools}}
    return {
        "capabilities": capabilities
        | {key: value for key, value in [("codemode", codemode), ("sandbox", sandbox)] if value}
    }


def calling(*rounds, then=None):
    """A script that makes these calls, a round a reply, and then answers with their envelopes under "results".

    A round is one (name, arguments) or a list of them.
    """

    def script(call):
        done = sum(message["role"] == "assistant" for message in call.messages)
        if done < len(rounds):
            return Answer(tool_calls=rounds[done] if isinstance(rounds[done], list) else [rounds[done]])
        return then or {"results": call.tool_results, "confidence": 0.99}

    return script


def by_agent(**scripts):
    def script(call):
        own = scripts[asker(call)]
        return own(call) if callable(own) else own

    return script


def run_calls(fleet, *rounds, agent=None, inputs=None, **options):
    """Runs one agent that makes these calls. Gives their envelopes, and the run's handle."""
    fleet.model.script = calling(*rounds)
    files = graph_files({"only": []}, agents={"only": agent or with_tools()}, execution=NO_RETRIES, **options)
    handle = fleet.submit(files, inputs=inputs)
    result = handle.result(120)
    assert "results" in result.state["only"], result
    return result.state["only"]["results"], handle


def codes(envelopes):
    return [envelope["status"] for envelope in envelopes]
