import pytest

from awp_celery.testing import Answer, Failure
from tests.support.folders import NO_RETRIES, OK, agent_files, asker, graph_files

TEXT = {"output": {"format": "markdown"}}
HOME = "agents/second/workflow"


def test_templates_variables_and_further_files_reach_the_model(fleet):
    prompt = {
        "system": "You write for {{reader}} in a {{tone}} tone.",
        "user_template": "Go on from {{earlier}} for {{settings.custom.reader}}. {{unknown}} {{lost}}",
        "additional": ["Keep it short."],
        "variables": {"tone": "dry", "earlier": "<${state.first.answer}>", "lost": "${state.nothing}"},
    }
    about = {"name": "test-flow", "version": "1.0.0", "description": "A test."}
    fleet.model.script = {**OK, "answer": "{{tone}}"}
    result = fleet.run(
        graph_files(
            {"first": [], "second": ["first"]},
            agents={"second": {"prompt": prompt}},
            manifest={"workflow": {**about, "settings": {"custom": {"reader": "sailors"}}}},
            files={
                f"{HOME}/prompt/00_INTRO.md": "Replaced.",
                f"{HOME}/prompt/20_B.md": "Twenty.",
                f"{HOME}/prompt/10_A.md": "Ten: {{task}}.",
                f"{HOME}/prompt/notes.md": "Not numbered.",
                f"{HOME}/output_schema_desc/output_schema_desc.json": '{"confidence": "a gut feeling"}',
            },
        )
    )
    call = fleet.model.calls[1]

    assert call.system == "You write for sailors in a dry tone."
    assert call.prompt.split("\n\n## ")[0].split("\n\n") == [
        "Go on from <{{tone}}> for sailors. {{unknown}} ${state.nothing}",
        "Ten: Do the test task.",
        "Twenty.",
        "Keep it short.",
    ]
    assert "a gut feeling" in call.prompt
    assert ["${state.nothing}" in warning for warning in result.warnings] == [True]


def test_injection_order_moves_the_parts_of_each_message(fleet):
    order = ["skills", "system_prompt", "user_prompt", "previous_agents"]
    prompt = {"system": "Be brief.", "user_template": "prompt/ask.md", "injection_order": order}
    files = {"skills/knots.md": "Tie well.", f"{HOME}/prompt/ask.md": "From a file."}
    fleet.run(
        graph_files({"first": [], "second": ["first"]}, agents={"second": {"prompt": prompt}}, files=files)
    )
    call = fleet.model.calls[1]

    assert call.system.endswith("Tie well.\n\nBe brief.")
    assert call.prompt.startswith("From a file.")
    assert call.prompt.index("## Task") < call.prompt.index("### Context: first")


@pytest.mark.parametrize(
    ("model", "sent"),
    [
        ({}, {}),
        ({"reasoning": {"enabled": False, "effort": "low"}}, {}),
        (
            {"parameters": {"top_p": 0.5}, "reasoning": {"effort": "low"}},
            {"top_p": 0.5, "reasoning_effort": "low"},
        ),
    ],
)
def test_top_p_and_reasoning_are_sent_only_when_declared(fleet, model, sent):
    fleet.run(graph_files({"only": []}, agents={"only": {"model": model}}))
    body = fleet.model.calls[0].body

    assert {name: body[name] for name in ("top_p", "reasoning_effort") if name in body} == sent


def test_prose_is_kept_whole_and_asked_for_again_when_empty(fleet):
    fleet.model.script = [Answer(" "), '<think>Hm.</think># Title\n\n{"a": 1}']
    result = fleet.run(graph_files({"only": []}, agents={"only": TEXT}))
    last = fleet.model.calls[-1]

    assert result.state["only"] == {"result": '# Title\n\n{"a": 1}'}
    assert "response_format" not in last.body
    assert "confidence" not in last.text
    assert "JSON" not in last.text


def test_no_node_kind_invents_a_confidence_for_prose(fleet):
    def script(call):
        if "\nbad\n" in call.prompt:
            return Failure(400)
        return "Words." if asker(call) else {"winner": "A"}

    fleet.model.script = script
    inner = graph_files({"deep": []}, agents={"deep": TEXT})
    nodes = {
        "each": {"fan_out": {"enabled": True, "source_field": "topics", "aggregation": "concat"}},
        "again": {"loop": {"enabled": True, "max_iterations": 2}},
        "best": {"agent": "", "type": "tournament", "entrants": ["poet", "poet"]},
        "child": {"agent": "", "subworkflow": "inner"},
        "own": [],
    }
    files = graph_files(
        nodes,
        agents=dict.fromkeys(nodes, TEXT),
        code={"own": "class Agent:\n    def run(self, task, state):\n        return 'Mine.'"},
        files=agent_files("poet", TEXT) | {f"inner/{name}": text for name, text in inner.items()},
        execution=NO_RETRIES,
    )
    state = fleet.run(files, state={"topics": ["good", "bad"]}).state

    assert [name for name in nodes if "confidence" in state[name]] == []
    assert (state["each"]["result"], state["again"]["_loop_iterations"]) == (["Words."], 2)
    assert state["best"]["result"] == state["child"]["deep"] == {"result": "Words."}
    assert state["own"] == {"result": "Mine."}


def test_prose_is_evaluated(fleet):
    fleet.model.script = "Words."
    metrics = [{"name": "said", "params": {"expr": "result.only.result == 'Words.'"}}]
    manifest = {"observability": {"evaluation": {"enabled": True, "metrics": metrics}}}
    result = fleet.run(graph_files({"only": []}, agents={"only": TEXT}, manifest=manifest))

    assert result.state["_evaluation"]["final_score"] == 1
