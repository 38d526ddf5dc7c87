"""A clerk that pays invoices, on each library that people write agents with. None of them knows of the endpoint."""

import textwrap

from tests.support.folders import NO_RETRIES, graph_files
from tests.support.needs import NODE_MODULES

_PAY = """
import asyncio, json
from awp_celery import once

@once
def pay(invoice: str) -> str:
    "Pay one invoice."
    with open(BOOK, "a") as book:
        print(invoice, file=book)
    return f"{invoice} is paid"

SCHEMA = {"type": "object", "properties": {"invoice": {"type": "string"}}, "required": ["invoice"]}
"""

# Each defines `clerk(task)`. Between them they use every wire, whole and streamed, plain and async.
_CLERKS = {
    "openai": """
        import openai

        def clerk(task):
            turns = [{"role": "user", "content": task}]
            offered = [{"type": "function", "function": {"name": "pay", "parameters": SCHEMA}}]
            while True:
                with openai.OpenAI().chat.completions.stream(
                    model=MODEL, messages=turns, tools=offered, reasoning_effort="none"
                ) as stream:
                    message = stream.get_final_completion().choices[0].message
                if not message.tool_calls:
                    return message.content
                turns.append(message)
                for asked in message.tool_calls:
                    paid = pay(**json.loads(asked.function.arguments))
                    turns.append({"role": "tool", "tool_call_id": asked.id, "content": paid})
    """,
    "anthropic": """
        import anthropic

        def clerk(task):
            runner = anthropic.Anthropic().beta.messages.tool_runner(
                model="claude-sonnet-5-5",
                max_tokens=2000,
                tools=[anthropic.beta_tool(pay)],
                messages=[{"role": "user", "content": task}],
            )
            return runner.until_done().content[-1].text
    """,
    "pydantic_ai": """
        from pydantic_ai import Agent as Clerk

        def clerk(task):
            agent = Clerk("anthropic:claude-sonnet-5-5", instructions="You pay invoices.")
            agent.tool_plain(pay)
            return asyncio.run(agent.run(task)).output
    """,
    "openai_agents": """
        import agents

        async def follow(task):
            agent = agents.Agent(name="Clerk", model=MODEL, tools=[agents.function_tool(pay)])
            running = agents.Runner.run_streamed(agent, task, max_turns=50)
            async for _ in running.stream_events():
                pass
            return running.final_output

        def clerk(task):
            return asyncio.run(follow(task))
    """,
    "langgraph": """
        from langchain_core.tools import tool
        from langchain_openai import ChatOpenAI
        from langgraph.graph import START, MessagesState, StateGraph
        from langgraph.prebuilt import ToolNode, tools_condition

        def clerk(task):
            tools = [tool(pay)]
            model = ChatOpenAI(model=MODEL, use_responses_api=True).bind_tools(tools)
            graph = StateGraph(MessagesState)
            graph.add_node("think", lambda state: {"messages": [model.invoke(state["messages"])]})
            graph.add_node("tools", ToolNode(tools))
            graph.add_edge(START, "think").add_edge("tools", "think").add_conditional_edges("think", tools_condition)
            return graph.compile().invoke({"messages": [("user", task)]})["messages"][-1].text
    """,
}
_AGENT = """
class Agent:
    def run(self, task, state):
        return {"only": {"answer": clerk(task), "confidence": 1}}
"""
_JAVASCRIPT = """
const OpenAI = require("openai");
const fs = require("fs");

async function clerk(task) {
  const parameters = { type: "object", properties: { invoice: { type: "string" } } };
  const pay = { name: "pay", parameters, parse: JSON.parse, function: ({ invoice }) => `${invoice} is paid` };
  const messages = [{ role: "user", content: task }];
  const tools = [{ type: "function", function: pay }];
  const runner = new OpenAI().chat.completions.runTools(
    { model: "gpt-6.1-terra", reasoning_effort: "none", stream: true, messages, tools },
    { maxChatCompletions: 50 },
  );
  return runner.finalContent();
}

clerk(fs.readFileSync(0, "utf8")).then((answer) => console.log(JSON.stringify({ answer, confidence: 1 })));
"""

LIBRARIES = tuple(_CLERKS)


def clerk_on(library, book, model="gpt-6.1-terra"):
    """A workflow whose agent.py is the clerk. It writes each payment in the file `book`."""
    code = f"BOOK = {str(book)!r}\nMODEL = {model!r}\n{_PAY}{textwrap.dedent(_CLERKS[library])}{_AGENT}"
    return graph_files({"only": []}, code={"only": code}, execution=NO_RETRIES)


def clerk_in_javascript(max_tokens):
    """A workflow that runs the clerk as a command."""
    executor = {
        "type": "cli",
        "command": ["node", "{agent_dir}/clerk.cjs"],
        "env": {"NODE_PATH": str(NODE_MODULES)},
        "max_tokens": max_tokens,
        "repeatable": True,
    }
    files = {"agents/only/clerk.cjs": _JAVASCRIPT}
    return graph_files(
        {"only": []}, agents={"only": {"executor": executor}}, files=files, execution=NO_RETRIES
    )
