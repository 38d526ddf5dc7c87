"""LangGraph, in one process, with its SQLite checkpointer writing before each next step."""

import operator
import sqlite3
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Annotated, TypedDict

from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.graph import START, StateGraph

from benchmarks.work import Work, ask, serve


class State(TypedDict):
    results: Annotated[dict[str, str], operator.or_]


saver = SqliteSaver(sqlite3.connect("checkpoints.db", check_same_thread=False))
runs = ThreadPoolExecutor(50)


def step(name: str, parents: list[str], model: str, state: State) -> State:
    return {"results": {name: ask(sys.argv[1], model, [state["results"][each] for each in parents])}}


def prepare(work: Work) -> Callable[[], object]:
    builder = StateGraph(State)
    for name, parents in work.graph().items():
        builder.add_node(name, partial(step, name, parents, work.model))
        builder.add_edge(parents if len(parents) > 1 else next(iter(parents), START), name)
    graph = builder.compile(checkpointer=saver)

    def run_one(_: int) -> None:
        config = {
            "configurable": {"thread_id": uuid.uuid4().hex},
            "recursion_limit": 1000,
            "max_concurrency": 400,
        }
        graph.invoke({"results": {}}, config, durability="sync")

    return lambda: list(runs.map(run_one, range(work.runs)))


serve(prepare)
