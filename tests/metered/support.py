"""A fleet whose workers have providers' keys, and agents that call the metered endpoint with plain HTTP."""

import re
import sys
import textwrap
from pathlib import Path

from tests.faults.support import SHORT
from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, graph_files

OPENAI_KEY = "the-workers-openai-key"
ANTHROPIC_KEY = "the-workers-anthropic-key"
CLIENT = Path(__file__).with_name("plain_client.py").read_text()


class HostedFleet(Fleet):
    def __init__(self, folder, **settings):
        prices = '{"gpt-priced": [1000, 2000]}'
        super().__init__(folder, **SHORT, AWP_PRICES=prices, **settings)
        for name in ("LLM_BASE_URL", "LLM_API_KEY"):
            del self.env[name]
        providers = ("OPENAI", "ANTHROPIC", "OPENROUTER", "OLLAMA", "CLOUDFLARE")
        self.env |= {f"{name}_BASE_URL": self.model.url for name in providers}
        self.env |= {"OPENAI_API_KEY": OPENAI_KEY, "ANTHROPIC_API_KEY": ANTHROPIC_KEY}


def calling_agent(body, **keys):
    """A workflow whose agent.py runs these lines, with all of `plain_client` at hand. They set `answer`."""
    lines = textwrap.indent(textwrap.dedent(body).strip(), " " * 8)
    code = (
        f"{CLIENT}\n\nclass Agent:\n    def run(self, task, state):\n{lines}\n"
        "        return {'only': {'answer': answer, 'confidence': 1}}\n"
    )
    return graph_files({"only": []}, code={"only": code}, **{"execution": NO_RETRIES, **keys})


def calling_command(body, **executor):
    """The same for a command."""
    script = f"{CLIENT}\n{textwrap.dedent(body)}\nprint(json.dumps({{'answer': answer, 'confidence': 1}}))\n"
    keys = {
        "type": "cli",
        "command": [sys.executable, "{agent_dir}/main.py"],
        "max_tokens": 50_000,
        **executor,
    }
    files = {"agents/only/main.py": script}
    return graph_files({"only": []}, agents={"only": {"executor": keys}}, files=files, execution=NO_RETRIES)


def answer_of(result):
    assert result.status == "complete", (result.message, result.steps)
    return result.state["only"]["answer"]


def spoken(answer):
    """The model's words in the text of an answer on any wire, be it a stream or whole."""
    has_deltas = '"delta": "' in answer
    return "".join(re.findall(r'"delta": "(.*?)"' if has_deltas else r'"(?:content|text)": "(.*?)"', answer))
