"""How an agent's prompts, skills, contract and schema are found and read."""

import json
from typing import Any

import pytest

from awp_celery.definition.syntax import rule_names
from awp_celery.definition.workflow import Skill
from awp_celery.errors import LimitExceeded
from tests.definition.support import CONTRACT, PROMPT, agent, errors, load, warnings

HOME = "agents/a/workflow"
SCHEMA_FILE = f"{HOME}/output_schema/output_schema.json"
SCHEMA = {"type": "object", "properties": {"confidence": {"type": "number"}}, "required": ["confidence"]}


@pytest.mark.parametrize(
    ("system", "expected", "warns"),
    [
        ("workflow/my prompts/é.md", "Named.", False),
        ("my prompts\\é.md", "Named.", False),
        ("''", "Default.", False),
        ("workflow/empty.md", "Default.", False),
        ("workflow/gone now.md", "Default.", True),
        ("gone.md", "Default.", True),
        ("Answer yes/no. Cite notes.md", "Answer yes/no. Cite notes.md", False),
        ("请回答是/否", "请回答是/否", False),
    ],
)
def test_the_system_prompt(system: str, expected: str, warns: bool) -> None:
    files = {
        f"{HOME}/my prompts/e\u0301.md": "Named.\n",
        f"{HOME}/empty.md": "\n",
        f"{HOME}/instructions/SYSTEM_PROMPT.md": "Default.",
    }
    workflow = load(extra={**files, **agent(body=f"prompt:\n  system: {system}\n{CONTRACT}")})
    assert workflow.agents["a"].system_prompt == expected
    assert bool(warnings(workflow, rule_names.MISSING_FILE)) == warns


def test_with_no_prompt_the_role_is_used_and_a_warning_says_so() -> None:
    workflow = load(extra=agent(body=CONTRACT))
    assert workflow.agents["a"].system_prompt == "Your role: helper. Helps."
    assert warnings(workflow, rule_names.MISSING_FILE)


def test_the_files_beside_an_agent() -> None:
    workflow = load(
        extra={
            **agent(body=f"prompt: {{system: Be brief., additional: [more.md, gone.md]}}\n{CONTRACT}"),
            f"{HOME}/prompt/00_INTRO.md": "Größe\r\nzwei".encode("utf-16"),
            f"{HOME}/more.md": "More.",
            f"{HOME}/skills/deep/own.md": "Own.",
            "agents/a/agent.py": "from elsewhere import Helper as Agent",
            "skills/zeta/SKILL.md": "Zeta.",
            "skills/zeta/notes.md": "Not a skill.",
            "skills/alpha.skill": "Alpha.",
            "skills_basis/zeta.md": "Replaced.",
        }
    )
    found = workflow.agents["a"]
    assert (found.intro, found.additional, found.code) == ("Größe\nzwei", ("More.",), "agents/a/agent.py")
    assert found.skills == (Skill("own", "Own."),)
    assert workflow.skills == (Skill("alpha", "Alpha."), Skill("zeta", "Zeta."))
    assert [problem.rule for problem in workflow.warnings] == [rule_names.MISSING_FILE]


@pytest.mark.parametrize(
    ("text", "encoding", "lines"),
    [
        ("Привет", "cp1251", [2]),
        ("请回答问题", "gbk", [2]),
        ("Größe", "cp1252", []),
        ("Привет", "utf-16", []),
    ],
)
def test_a_code_page_that_would_be_misread_warns(text: str, encoding: str, lines: list[int]) -> None:
    workflow = load(extra={f"{HOME}/prompt/00_INTRO.md": f"Intro\n{text}".encode(encoding)})
    assert [problem.line for problem in warnings(workflow, rule_names.ENCODING)] == lines


def test_nodes_that_share_a_folder_share_the_agent() -> None:
    workflow = load("orchestration: {graph: [{id: x, agent: a}, {id: y, agent: agents/a}]}")
    assert workflow.agents["x"] is workflow.agents["y"] is workflow.agent_folders["agents/a"]
    assert workflow.warnings == ()


def test_an_id_unlike_its_node_warns() -> None:
    assert warnings(load("orchestration: {graph: [{id: x, agent: a}]}"), rule_names.AGENT_IDENTITY)


@pytest.mark.parametrize(
    "contract", ["{confidence: {type: float, required: yes}}", json.dumps(SCHEMA), "workflow/contract.json"]
)
def test_a_contract_has_three_forms(contract: str) -> None:
    files = {
        **agent(body=f"{PROMPT}output: {{contract: {contract}}}"),
        f"{HOME}/contract.json": json.dumps(SCHEMA),
    }
    assert load(extra=files).agents["a"].schema == SCHEMA


def test_contract_fields_become_schema_keywords() -> None:
    body = """
        output:
          contract:
            type: {type: string, max_length: 9, enum: [yes, no]}
            rows: {type: list, max_length: 2, items: {properties: {n: {type: int, required: true}}}}
            confidence: number
    """
    schema = load(extra=agent(body=body)).agents["a"].schema
    assert schema is not None
    assert schema["properties"] == {
        "type": {"type": "string", "maxLength": 9, "enum": ["yes", "no"]},
        "rows": {
            "type": "array",
            "maxItems": 2,
            "items": {"properties": {"n": {"type": "integer"}}, "required": ["n"]},
        },
        "confidence": {"type": "number"},
    }


def test_the_schema_file_wins_over_the_contract() -> None:
    schema = {**SCHEMA, "$defs": {"tree": {"items": {"$ref": "#/$defs/tree"}}}, "default": {"$ref": "data"}}
    assert load(extra={SCHEMA_FILE: json.dumps(schema).encode("utf-8-sig")}).agents["a"].schema == schema


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ('{\n"type": }', ":2: error: This is not valid JSON"),
        ('{"type": "object", "type": "array"}', "set twice"),
        ({"type": "thing"}, "not a valid JSON Schema"),
        ({"properties": {"a": {"pattern": "("}}}, "not a valid JSON Schema"),
        ({"type": "array"}, "root is not an object"),
        ([], "not a JSON object"),
        ({"properties": {"a": {"$ref": "https://schemas.invalid/a.json"}}}, "outside the schema"),
        ({"$ref": "#/parts/a", "parts": {"a": {"$ref": "other.json"}}}, "outside the schema"),
        ({"properties": {"a": {"$ref": "#/$defs/gone"}}}, "leads nowhere"),
        ({"$ref": "#/$defs/a", "$defs": {"a": {"$ref": "#"}}}, "back to itself"),
    ],
)
def test_an_unusable_schema_is_an_error(schema: Any, cause: str) -> None:
    (problem,) = errors(extra={SCHEMA_FILE: schema if isinstance(schema, str) else json.dumps(schema)})
    assert problem.file == SCHEMA_FILE and cause in str(problem)


@pytest.mark.parametrize("depth", [100, 100_000])
def test_a_deep_schema_meets_the_depth_limit(depth: int) -> None:
    with pytest.raises(LimitExceeded, match="yaml_depth"):
        load(extra={SCHEMA_FILE: '{"not":' * depth + "{}" + "}" * depth})


def test_the_specification_s_output_validation() -> None:
    body = f"{PROMPT}model: gpt-x\noutput: {{validation: {{strict: false, on_failure: warn}}}}"
    file = load(extra=agent(body=body)).agents["a"].file
    validation = file.output.validation
    assert (validation.mode, validation.on_invalid, validation.max_retries) == ("lenient", "use_partial", 3)
    assert (file.model.name, file.model.parameters.temperature) == ("gpt-x", None)
