"""The manifest's `orchestration.delegation_loop` section.

In its keys, `worker` is AWP's word for a delegate: an agent that the manager starts.
"""

from typing import Annotated, Literal

from pydantic import Field

from awp_celery.definition.models.capabilities import SandboxType
from awp_celery.definition.models.context_budget import ContextBudget
from awp_celery.definition.models.section import (
    Amount,
    Choice,
    Count,
    FilePath,
    Fraction,
    Names,
    PositiveCount,
    Section,
)


class LoopModels(Section):
    manager: str | None = None
    worker: str | None = None


class LoopBudget(Section):
    """The caps on a delegation loop and all its submanagers."""

    max_loops: Count = 100
    max_total_workers: Count = 500
    max_total_tokens: Count = 10_000_000  # 0: no cap
    max_wall_time: Amount = 3_600
    max_tool_calls: Count = 1_500  # 0: no cap
    max_depth: Annotated[int, Field(ge=0)] = 4
    max_concurrent_submanagers: Count = 3
    max_total_submanagers_per_run: Count = 6
    max_parallel_workers: PositiveCount = 16
    max_workers_per_iteration: Count = 6  # 0: no cap
    max_rejected_completions: Count = 2
    min_loops_per_subtask: Count = 3


class DelegateSandbox(Section):
    type: SandboxType = "subprocess"
    max_memory_mb: PositiveCount = 512
    max_cpu_seconds: PositiveCount = 30
    network: bool = False


class DelegateCodeMode(Section):
    max_tools_per_worker: Count = 10


class DelegateRateLimit(Section):
    max_llm_calls_per_minute: Count | None = None


class EnforcedPolicy(Section):
    """What holds for every delegate, whatever the manager asks for."""

    forbidden_tools: Names = ("file.write_outside_workspace", "shell.execute")
    sandbox: DelegateSandbox = DelegateSandbox()
    codemode: DelegateCodeMode = DelegateCodeMode()
    rate_limiting: DelegateRateLimit = DelegateRateLimit()


class DelegatePolicy(Section):
    """What delegates may do, and which of their settings the manager chooses."""

    enforced: EnforcedPolicy = EnforcedPolicy()
    manager_controlled: Names = (
        "instructions",
        "skills",
        "tools_allowed",
        "output_contract",
        "codemode.enabled",
        "codemode.tool_creation",
        "temperature",
    )


class StrategySwitching(Section):
    """The other approaches that a manager is told to try when its loop stalls."""

    enabled: bool = False
    strategies: Names = ("decompose_finer", "simplify", "reframe", "escalate")


class Termination(Section):
    """When a loop counts as making no progress, and what happens then."""

    enabled: bool = True
    window: PositiveCount = 3
    min_confidence_delta: Amount = 0.05
    action: Annotated[Literal["warn_then_stop", "stop", "warn"], Choice] = "warn_then_stop"
    strategy_switching: StrategySwitching = StrategySwitching()


class DeterministicValidation(Section):
    always: bool = True
    checks: Names = ("schema", "required_fields", "confidence", "budget")


class ModelValidation(Section):
    """When a model is asked to check a delegate's result."""

    enabled: bool = True
    skip_when_confidence_above: Fraction = 0.95
    skip_when_budget_remaining_below: Fraction = 0.1


class DelegateValidation(Section):
    deterministic: DeterministicValidation = DeterministicValidation()
    llm: ModelValidation = ModelValidation()


class History(Section):
    """How much of the earlier rounds the manager is shown."""

    full_results_window: Count = 3
    rolling_summary: bool = True
    persist_to_disk: bool = True


class LoopLogging(Section):
    format: Annotated[Literal["dual", "json", "md"], Choice] = "dual"
    persist_artifacts: bool = True


class Critique(Section):
    """A critic scores each delegate's result, and a defective one is repaired."""

    enabled: bool = False
    mode: Annotated[Literal["inline", "dedicated"], Choice] = "inline"
    model: str | None = None
    max_repair_attempts: Count = 2
    repair_budget_fraction: Fraction = 0.15
    pattern_memory: bool = True
    min_score_to_complete: Fraction = 0.6
    min_score_to_delegate: Fraction = 0.0
    max_delegation_blocks: Count = 2
    defect_categories: Names = (
        "missing_data",
        "wrong_format",
        "incomplete",
        "hallucinated",
        "stale",
        "policy_violation",
    )
    defect_category_diagnose_threshold: Count = 3
    defect_category_hard_cap: Count = 5
    phase_aware_incomplete: bool = True


class Planning(Section):
    """The manager divides the task into subtasks before it delegates."""

    enabled: bool = False
    max_subtasks: PositiveCount = 10
    plan_commit_mode: Annotated[str, Choice] = "strict"


class Diagnosis(Section):
    """The manager is asked for hypotheses on why a result has low confidence."""

    enabled: bool = False
    max_hypotheses: PositiveCount = 3
    confidence_threshold: Fraction = 0.3


class BudgetStage(Section):
    """One budget stage: a share of the loop's budget, and what it is meant for."""

    name: str
    fraction: Fraction = 0.0
    description: str = ""


class BudgetReservation(Section):
    """Divides the budget into stages, of which the manager is told. AWP's key for them is `phases`."""

    enabled: bool = False
    phases: tuple[BudgetStage, ...] = (
        BudgetStage(name="core_work", fraction=0.60),
        BudgetStage(name="validation_repair", fraction=0.20),
        BudgetStage(name="synthesis", fraction=0.15),
        BudgetStage(name="reserve", fraction=0.05),
    )


class DecisionJournal(Section):
    """The record of its own earlier decisions that the manager is shown."""

    enabled: bool = False
    max_entries: Count = 20


class DelegationLoop(Section):
    """A manager that delegates in rounds: the whole workflow, or the `config` of one node."""

    manager: FilePath = ""
    models: LoopModels = LoopModels()
    budget: LoopBudget = LoopBudget()
    worker_policy: DelegatePolicy = DelegatePolicy()
    context_budget: ContextBudget = ContextBudget()
    termination: Termination = Termination()
    validation: DelegateValidation = DelegateValidation()
    history: History = History()
    logging: LoopLogging = LoopLogging()
    critique: Critique = Critique()
    planning: Planning = Planning()
    diagnosis: Diagnosis = Diagnosis()
    budget_reservation: BudgetReservation = BudgetReservation()
    decision_journal: DecisionJournal = DecisionJournal()
    forbidden_inheritance_keys: Names = ()
    blackboard_enabled: bool = True
    blackboard_auto_post: bool = True
    digest_enabled: bool = True
    digest_mode: Annotated[Literal["deterministic", "llm"], Choice] = "deterministic"
    digest_max_depth: Count = 1
    auto_curation_enabled: bool = True
    trace_enabled: bool = False
    manager_context_budget_tokens: Count = 150_000
    manager_context_compress_threshold: Fraction = 0.8
    pipeline_critique_planning: bool = False
    parallel_gate_chain: bool = False
    token_budget_reservation: bool = False
    strict_criteria: bool = False
