"""Each rule of validation, and how its problems are reported."""

import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.load import load_workflow, validate
from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.problems import InvalidWorkflow
from awp_celery.errors import InvalidInput, LimitExceeded
from awp_celery.limits import Limits
from tests.definition.support import (
    CONTRACT,
    HEADER,
    MANIFEST,
    ONE_NODE,
    PROMPT,
    Files,
    agent,
    errors,
    folder,
    keys_of,
    load,
    warnings,
    write,
)


def broken_rules(path: Path) -> list[str]:
    return [problem.rule for problem in validate(path, Limits()) if problem.severity == "error"]


def test_every_error_is_reported_at_once_with_its_line() -> None:
    body = """
        orchestration:
          execution: {mode: paralel}
          graph:
            - just a name
            - {id: a, depends_on: [b], retry: -1}
            - {id: b, depends_on: [a]}
            - {id: c, depends_on: [ghost]}
            - {id: d}
    """
    with pytest.raises(InvalidWorkflow) as raised:
        load(body, agent("c", PROMPT + CONTRACT + "model: {parameters: {max_tokens: lots}}"))
    assert [(problem.file, problem.line, problem.rule) for problem in raised.value.problems] == [
        (MANIFEST, 4, rule_names.VALUE),
        (MANIFEST, 6, rule_names.VALUE),
        (MANIFEST, 7, rule_names.VALUE),
        (MANIFEST, 7, rule_names.NO_CYCLES),
        (MANIFEST, 9, rule_names.KNOWN_DEPENDENCY),
        (MANIFEST, 10, rule_names.AGENT_FILE),
        ("agents/c/agent.awp.yaml", 5, rule_names.VALUE),
    ]
    message = str(pickle.loads(pickle.dumps(raised.value)))
    assert "7 errors" in message and "Did you mean `parallel`?" in message and "a -> b -> a" in message


def evaluation(text: str) -> Files:
    return folder(f"{ONE_NODE}observability: {{evaluation: {{{text}}}}}")


def phase(text: str, extra: Files | None = None) -> Files:
    return folder(f"orchestration: {{phases: [{{id: p, type: deterministic, {text}}}]}}", extra)


def depth(value: int) -> Files:
    return folder(
        f"orchestration: {{engine: delegation_loop, delegation_loop: {{budget: {{max_depth: {value}}}}}}}"
    )


def capable(text: str, manifest: str = "") -> Files:
    return folder(ONE_NODE + manifest, agent(body=f"{PROMPT}{CONTRACT}capabilities: {{{text}}}"))


def code_mode(text: str, manifest: str = "") -> Files:
    return capable(
        f"tools: {{enabled: true, allowed: [web.*]}}, codemode: {{enabled: true, {text}}}", manifest
    )


def tools(*names: str) -> Files:
    return folder(extra={"mcp/t.py": "".join(f"@app.tool({name!r})\ndef f(): ...\n" for name in names)})


SECRET_FIELD = "output: {contract: {answer: {shareable: false}, confidence: number}}"
BREACHES: list[tuple[str, Files]] = [
    (rule_names.AWP_VERSION, folder(extra={MANIFEST: HEADER.replace("1.0.0", "2.0.0", 1) + ONE_NODE})),
    (rule_names.AWP_VERSION, folder(extra={MANIFEST: HEADER.partition("\n")[2] + ONE_NODE})),
    (
        rule_names.WORKFLOW_NAME,
        folder(extra={MANIFEST: HEADER.replace("name: demo", "name: My Demo") + ONE_NODE}),
    ),
    (rule_names.NO_NODES, folder("")),
    (rule_names.AGENT_CLASS, folder(extra={"agents/a/agent.py": "class Other: ..."})),
    (rule_names.AGENT_CLASS, folder(extra={"agents/a/agent.py": "class Agent"})),
    (rule_names.UNIQUE_NODES, folder("orchestration: {graph: [{id: a}, {id: a}]}")),
    (rule_names.NO_CYCLES, folder("orchestration: {graph: [{id: a, depends_on: a}]}")),
    (rule_names.MISSING_FILE, folder("orchestration: {graph: [{id: x, subworkflow: inner}]}")),
    (rule_names.AGENT_ID, folder("orchestration: {graph: [{id: Big-Name, agent: a}]}")),
    (rule_names.SHARED_FIELDS, folder("orchestration: {graph: [{id: a, share_input: {ghost: [x]}}]}")),
    (
        rule_names.SHARED_FIELDS,
        folder("orchestration: {graph: [{id: a, share_output: answer}]}", agent(body=SECRET_FIELD)),
    ),
    (rule_names.OUTPUT_CONTRACT, folder(extra=agent(body=PROMPT))),
    (rule_names.OUTPUT_CONTRACT, folder(extra=agent(body="output: {contract: gone.json}"))),
    (rule_names.CONFIDENCE, folder(extra=agent(body="output: {contract: {confidence: string}}"))),
    (rule_names.RESERVED_STATE, folder(ONE_NODE + "state: {initial: {_meta: 1}}")),
    (rule_names.RESERVED_STATE, folder("orchestration: {graph: [{id: task, agent: a}]}")),
    (rule_names.RESERVED_NAMESPACE, tools("web.search", "web.mine")),
    (rule_names.RESERVED_NAMESPACE, folder(ONE_NODE + "custom_tools: {declarations: [{fqn: file.mine}]}")),
    (rule_names.UNIQUE_TOOLS, tools("my.tool", "my.tool")),
    (rule_names.CODE_MODE_TOOLS, capable("codemode: {enabled: true}")),
    (
        rule_names.CODE_MODE_SANDBOX,
        capable("tools: {enabled: on}, codemode: {enabled: on}, sandbox: {type: none}"),
    ),
    (rule_names.CODE_MODE_LANGUAGE, code_mode("language: cobol")),
    (rule_names.SDK_INCLUDES, code_mode("sdk_surface: {mode: explicit}")),
    (rule_names.SDK_EXCLUDES, code_mode("sdk_surface: {exclude: [web.search, file.read]}")),
    (rule_names.ISOLATE_NETWORK, capable("sandbox: {type: isolate}")),
    (
        rule_names.CREATION_NAMESPACE,
        code_mode("tool_creation: on, tool_creation_namespace: x", "dynamic_tools: {enabled: on}"),
    ),
    (rule_names.CREATION_ENABLED, code_mode("tool_creation: true")),
    (rule_names.METRIC_KIND, evaluation("metrics: [{name: m, kind: vibes}, {name: n, kind: llm_rubric}]")),
    (rule_names.THRESHOLDS, evaluation("thresholds: {accept: 0.5, retry: 0.6}")),
    (rule_names.THRESHOLDS, evaluation("thresholds: {accept: 85}")),
    (rule_names.METRIC_WEIGHTS, evaluation("metrics: [{name: m, weight: 0}]")),
    (rule_names.SCORE_HOOKS, evaluation("step_scores: {hooks: [sometimes]}")),
    (rule_names.DEPTH_SIGN, depth(-1)),
    (rule_names.DEPTH_LIMIT, depth(11)),
    (rule_names.PHASES, phase("callable: build")),
    (rule_names.PHASES, phase("callable: 'm:f', timeout_s: 9999")),
    (rule_names.PHASES, phase("callable: 'm:f', invariants: [{kind: regex_present, path: x}]")),
    (rule_names.PHASES, phase("callable: 'm:f'", {"m.py": "from openai import OpenAI"})),
]


@pytest.mark.parametrize(("rule", "files"), BREACHES, ids=[rule.partition(",")[0] for rule, _ in BREACHES])
def test_each_rule(tmp_path: Path, rule: str, files: Files) -> None:
    assert broken_rules(write(tmp_path, files)) == [rule]


def test_missing_confidence_fails_validation_but_not_a_run(tmp_path: Path) -> None:
    files = agent(body=PROMPT + "output: {contract: {answer: string}}")
    assert broken_rules(write(tmp_path, folder(extra=files))) == [rule_names.CONFIDENCE]
    assert warnings(load(extra=files), rule_names.CONFIDENCE)


def test_single_files_are_checked_alone(tmp_path: Path) -> None:
    (unsure,) = agent(body="output: {contract: {answer: string}}").values()
    write(tmp_path, {"bare.yaml": HEADER, MANIFEST: HEADER + ONE_NODE, "someone.yml": unsure})
    assert broken_rules(tmp_path / "bare.yaml") == broken_rules(tmp_path / MANIFEST) == []
    assert broken_rules(tmp_path / "someone.yml") == [rule_names.CONFIDENCE]
    (tmp_path / "agents").mkdir()
    assert broken_rules(tmp_path / MANIFEST) == [rule_names.AGENT_FILE]


def test_yml_files_are_found(tmp_path: Path) -> None:
    write(tmp_path, {path.replace(".yaml", ".yml"): data for path, data in folder().items()})
    assert validate(tmp_path, Limits()) == []


def test_a_misspelt_key_warns_with_a_suggestion() -> None:
    (problem,) = load("orchestration:\n  graph:\n    - id: a\n      depend_on: []\nx-notes: mine").warnings
    assert (problem.line, problem.rule, problem.remedy) == (
        6,
        rule_names.UNKNOWN_KEY,
        "Did you mean `depends_on`?",
    )


def test_a_condition_outside_the_subset_warns() -> None:
    assert warnings(load("orchestration: {graph: [{id: a, when: len(state) > 1}]}"), rule_names.EXPRESSION)


def test_a_message_cannot_drive_the_terminal() -> None:
    (problem,) = errors('orchestration: {graph: [{id: a, depends_on: "\\e[2J"}]}')
    assert "\\x1b[2J" in str(problem)


def test_keys_without_effect_share_a_warning_and_switched_off_ones_give_none() -> None:
    body = """
        orchestration: {graph: [{id: a}]}
        observability:
          tracing: {enabled: true}
          metrics: {enabled: false, collector: internal}
          logging: {level: DEBUG}
        state: {model: shared_dict}
    """
    (problem,) = load(body).warnings
    assert problem.line == 5
    assert problem.message.startswith("`observability.tracing`, `observability.logging` have no effect")


def test_a_wrong_value_under_a_key_without_effect_does_not_stop_a_run() -> None:
    assert warnings(load(ONE_NODE + "state: {persistence: {format: parchment}}"), rule_names.VALUE)


@pytest.mark.slow
def test_the_longest_chain_loads_and_one_more_node_is_refused() -> None:
    count = Limits().nodes
    chain = "".join(f"  - {{id: n{n}, agent: a, depends_on: n{n + 1}}}\n" for n in range(count - 1))
    body = f"orchestration:\n  graph:\n{chain}  - {{id: n{count - 1}, agent: a}}\n"
    assert len(load(body).nodes) == count
    with pytest.raises(LimitExceeded, match=r"limits\.nodes"):
        load_workflow(Bundle(folder("orchestration: {graph: [{id: a}, {id: b}]}")), Limits(nodes=1))


def with_value(document: dict[str, Any], path: str, value: Any) -> str:
    """The document as YAML, with the value at a dotted path. A `*` in the path is the first item of a list."""
    *parents, key = path.split(".")
    inner: Any = document
    for parent, following in zip(parents, [*parents[1:], key], strict=False):
        empty = [{}] if following == "*" else {}
        inner = inner[0] if parent == "*" else inner.setdefault(parent, empty)
    inner[key] = value
    return yaml.safe_dump(document)


WORDS = st.sampled_from(
    ["a", "", "id", "type", "tools", "name", "strategy", "source", "properties", "$ref", "no"]
)
ODD_VALUES = st.recursive(
    st.sampled_from([None, True, -1, 1.5]) | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)
KEYS = [(MANIFEST, path) for path, _ in keys_of(Manifest)] + [
    ("agents/a/agent.awp.yaml", path.replace("contract.*", "contract.answer"))
    for path, _ in keys_of(AgentFile)
]


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.sampled_from(KEYS), ODD_VALUES)
def test_any_value_at_any_key_loads_or_is_refused(key: tuple[str, str], value: Any) -> None:
    file, path = key
    with suppress(InvalidInput):
        load(extra={file: with_value(yaml.safe_load(folder()[file]), path, value)})
