"""What a manifest is read as: its defaults, its two dialects, templates, retries and managers."""

import pytest

from awp_celery.definition.syntax import rule_names
from awp_celery.definition.workflow import RetryPolicy
from awp_celery.errors import LimitExceeded
from tests.definition.support import MANIFEST, ONE_NODE, agent, errors, load, warnings


def test_undeclared_limits_are_none_and_empty_sections_have_defaults() -> None:
    workflow = load("orchestration:\n  graph: [{id: a}]\n  execution:\nstate:\nmemory:\n")
    orchestration = workflow.manifest.orchestration
    execution = orchestration.execution
    assert execution.timeout.per_agent is execution.timeout.total is execution.max_parallel_agents is None
    assert (orchestration.run_budget, workflow.loop, workflow.nodes["a"].timeout) == (None, None, None)
    assert (execution.error_handling.max_retries, workflow.manifest.state.sharing.strategy) == (1, "full")
    assert workflow.warnings == ()


def test_a_declared_cost_cap_is_told_from_the_default() -> None:
    budget = load("orchestration: {graph: [{id: a}], run_budget: {max_agent_runs: 3}}").manifest.orchestration
    assert budget.run_budget is not None
    assert (budget.run_budget.max_cost_usd, budget.run_budget.model_fields_set) == (5.0, {"max_agent_runs"})


def test_what_people_type_is_understood() -> None:
    manifest = """\
awp: 1.0
workflow: {name: x, version: 1.10, description: d, tags: solo}
orchestration:
  execution: {mode: Parallel, scheduler: ready-queue, max_parallel_agents: "3"}
  graph:
    - {id: no, agent: agents\\a, enabled: yes}
    - {id: on, agent: b, depends_on: no, enabled: off}
state: {initial: {debug: no, country: "no"}}
"""
    workflow = load(extra={MANIFEST: manifest})
    execution = workflow.manifest.orchestration.execution
    assert (workflow.manifest.awp, workflow.manifest.workflow.version) == ("1.0.0", "1.10.0")
    assert (execution.mode, execution.scheduler, execution.max_parallel_agents) == (
        "parallel",
        "ready_queue",
        3,
    )
    assert [(name, node.enabled) for name, node in workflow.nodes.items()] == [("no", True), ("on", False)]
    assert workflow.nodes["on"].depends_on[0].agent == "no"
    assert workflow.agents["no"].folder == "agents/a"
    assert workflow.manifest.state.initial == {"debug": False, "country": "no"}


def test_both_dialects_give_one_model() -> None:
    specification = """
        orchestration:
          execution: {timeout_per_agent: 5, timeout_total: 9, on_error: stop}
          graph:
            - {id: a, loop: {type: standard, condition: state.more}}
            - {id: b, depends_on: [{id: a}], enabled: state.go, share_input: [a.answer]}
            - id: c
              depends_on: [{id: b, expr: state.b.ok}]
              fan_out: {source: a.list, fan_in: {strategy: first}}
        state: {sharing: {strategy: selective, rules: [{from: a, to: b, fields: [answer]}]}}
        memory: {tiers: {working: {type: file, inject_into_prompt: true}}}
        security: {rate_limiting: {enabled: true, max_per_minute: 3}, audit: {export_path: x}}
        communication: {bus: {persistence: true}, channels: [{name: n, from: a, to: [b]}]}
        custom_tools: {declarations: [{module: m.py, tools: [my.tool]}]}
    """
    reference = """
        orchestration:
          execution: {timeout: {per_agent: 5, total: 9}, error_handling: {default: stop}}
          graph:
            - {id: a, loop: {enabled: true, until_condition: state.more}}
            - id: b
              depends_on: [{agent: a, condition: success}]
              when: state.go
              share_input: {a: [answer]}
            - id: c
              depends_on: [{agent: b, when: state.b.ok}]
              fan_out: {enabled: true, source_field: a.list, aggregation: first}
        state: {sharing: {strategy: selective, rules: [{from_agent: a, to_agents: [b], fields: [answer]}]}}
        memory: {daily_log: {inject: true}}
        security: {rate_limit: {enabled: true, max_calls_per_minute: 3}}
        observability: {audit: {export: {path: x}}}
        communication: {channels: [{name: n, acl: {publishers: [a], subscribers: [b]}}]}
        custom_tools: {declarations: [{fqn: my.tool, file: m.py}]}
    """
    assert load(specification).manifest.model_dump() == load(reference).manifest.model_dump()
    assert {problem.rule for problem in load(specification).warnings} == {rule_names.NO_EFFECT}


def test_a_plain_dependency_only_orders() -> None:
    workflow = load("orchestration: {graph: [{id: a}, {id: b, depends_on: [a, {agent: a}]}]}")
    assert [edge.condition for edge in workflow.nodes["b"].depends_on] == [None, None]


def test_a_listed_input_is_an_entry_or_a_field_of_a_dependency() -> None:
    graph = "[{id: a}, {id: b}, {id: c, depends_on: a, share_input: [b.answer, b, answer]}]"
    wanted = load(f"orchestration: {{graph: {graph}}}").nodes["c"].share_input
    assert wanted == {"a": ("answer",), "b": (), "answer": ()}


def test_the_listed_form_of_env() -> None:
    header = "awp: 1\nworkflow: {name: x, env: [{name: A}, {name: B, default: 1}, {name: C, required: no}]}\n"
    env = load(extra={MANIFEST: header + ONE_NODE}).manifest.workflow.env
    assert ([variable.name for variable in env.required], env.defaults) == (["A"], {"B": "1"})


def test_errors_use_the_line_and_spelling_of_the_file() -> None:
    (problem,) = errors("orchestration:\n  graph: [{id: a}]\n  execution:\n    timeout_total: soon\n")
    assert problem.line == 6
    assert problem.message == "`orchestration.execution.timeout_total` is 'soon', but should be a number."


def test_two_spellings_that_disagree_are_an_error() -> None:
    (problem,) = errors(
        "orchestration: {graph: [{id: a}], execution: {timeout_total: 1, timeout: {total: 2}}}"
    )
    assert problem.rule == rule_names.TWO_SPELLINGS


def test_templates_are_filled_once_and_keep_their_type() -> None:
    manifest = """\
awp: 1
workflow: {name: demo, settings: {custom: {tries: 4, again: "{{workflow.name}}"}}}
orchestration: {graph: [{id: a, retry: "{{ settings.custom.tries }}"}]}
state:
  auto_inject: {text: "{{workflow.name}} {{workflow.nope}} {{RUN_ID}}", once: "{{settings.custom.again}}"}
"""
    workflow = load(extra={MANIFEST: manifest})
    assert workflow.nodes["a"].retry == 4
    assert workflow.manifest.state.auto_inject == {
        "text": "demo {{workflow.nope}} {{RUN_ID}}",
        "once": "{{workflow.name}}",
    }


def test_templates_cannot_grow_without_bound() -> None:
    manifest = f"awp: 1\nworkflow: {{name: x, author: {'x' * 100_000}}}\nenv: '{'{{workflow.author}}' * 100}'"
    with pytest.raises(LimitExceeded, match="yaml_bytes"):
        load(extra={MANIFEST: manifest})


@pytest.mark.parametrize(
    ("retry", "expected"),
    [
        ("0", (2, (0.5, 1.0))),
        ("3", (3, (0.5, 1.0, 2.0))),
        ("{}", (0, (2.0,))),
        ("{max_attempts: 5, backoff_base: 3, backoff_max: 30}", (4, (3, 9, 27, 30))),
        ("{max_attempts: 4, backoff: linear}", (3, (2, 4, 6))),
        ("{max_attempts: 2, backoff: none}", (1, (0,))),
    ],
)
def test_retry_delays(retry: str, expected: tuple[int, tuple[float, ...]]) -> None:
    handling = "{error_handling: {max_retries: 2, retry_delay: 0.5}}"
    workflow = load(f"orchestration: {{execution: {handling}, graph: [{{id: a, retry: {retry}}}]}}")
    policy = workflow.retry_policy(workflow.nodes["a"])
    assert (policy.retries, policy.delays) == expected
    assert workflow.retry_policy(None) == RetryPolicy(2, (0.5, 1.0), None, ())


def test_a_retry_map_names_the_errors_it_retries() -> None:
    workflow = load(
        "orchestration: {graph: [{id: a, retry: {max_attempts: 9999999, retryable_errors: Timeout}}]}"
    )
    policy = workflow.retry_policy(workflow.nodes["a"])
    assert (policy.retry_on, policy.never_on) == (("timeout",), ("validation_error", "auth_error"))
    assert policy.delays[-1] == 60 and len(policy.delays) < 100


@pytest.mark.parametrize(
    ("execution", "node", "expected"),
    [
        ("", "", "continue"),
        ("error_handling: {default: continue}", "", "continue"),
        ("error_handling: {default: retry}", "", "continue"),
        ("error_handling: {default: stop}", "", "abort"),
        ("error_handling: {default: stop}", "on_failure: continue", "continue"),
        ("on_error: continue", "", "skip_dependents"),
        ("on_error: continue", "on_failure: skip", "continue"),
        ("", "on_failure: stop", "abort"),
        ("", "on_failure: abort", "abort"),
    ],
)
def test_on_failure(execution: str, node: str, expected: str) -> None:
    workflow = load(f"orchestration: {{execution: {{{execution}}}, graph: [{{id: a, {node}}}]}}")
    assert workflow.on_failure(workflow.nodes["a"]) == expected


@pytest.mark.parametrize("manager", ["agents/boss", "boss", "./agents/boss/"])
def test_a_named_manager(manager: str) -> None:
    body = f"orchestration: {{engine: delegation-loop, delegation_loop: {{manager: {manager}}}}}"
    workflow = load(body, agent("boss"))
    assert workflow.loop is not None and workflow.loop.budget.max_loops == 100
    assert workflow.agent_folders == {"agents/boss": workflow.manager}


def test_the_built_in_manager_stands_in_silently_only_when_none_is_named() -> None:
    unnamed = load("orchestration: {engine: delegation_loop}")
    missing = load("orchestration: {engine: delegation_loop, delegation_loop: {manager: agents/gone}}")
    assert unnamed.manager is missing.manager is None
    assert unnamed.warnings == () and warnings(missing, rule_names.AGENT_FILE)


def test_requirements_are_their_lines_without_comments() -> None:
    workflow = load(extra={"requirements.txt": "# tools\r\nnumpy>=2  # arrays\r\n\r\nrich\r\n"})
    assert workflow.requirements == ("numpy>=2", "rich")
