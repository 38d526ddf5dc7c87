"""The manifest's `observability` section, which also holds evaluation."""

from typing import Annotated, Any, Literal

from pydantic import Field

from awp_celery.definition.models.section import (
    Amount,
    Choice,
    Count,
    FilePath,
    Fraction,
    Names,
    Section,
    Values,
)

MetricKind = Literal[
    "rubric_judge", "deterministic_test", "deterministic_assertion", "budget_utility", "policy_score"
]
ScoreHook = Annotated[Literal["worker_result", "final_answer", "generated_tool"], Choice]
ScoreAction = Annotated[Literal["retry_with_repair", "fail_workflow", "accept_with_warning"], Choice]


class Export(Section):
    format: str | None = None
    path: FilePath | None = None


class Telemetry(Section):
    """The keys that the sections for tracing, metrics and the audit trail have in common."""

    enabled: bool = False
    endpoint: str | None = None
    export: Export = Export()


class Tracing(Telemetry):
    exporter: str | Values = "internal"
    sample_rate: Fraction = 1.0
    propagation: str = "w3c"
    service_name: str | None = None


class Metrics(Telemetry):
    collector: str = "internal"
    export_interval: Amount = 60
    include: Names = ()
    custom_metrics: tuple[Any, ...] = ()


class Audit(Telemetry):
    format: str = "jsonl"
    hash_chain: bool = True
    include_events: Names = ()
    include_inputs: bool = False
    include_outputs: bool = False
    path: FilePath = "data/audit"
    storage: str | Values | None = None
    retention_days: Count | None = None


class Logging(Section):
    level: str = "INFO"
    format: str = "json"
    destination: str | None = None
    path: FilePath | None = None
    # The `log_*` switches, by the name after the prefix.
    log: dict[str, bool] = Field(default_factory=dict)


class Health(Section):
    enabled: bool = False
    readiness: Any = None
    liveness: Any = None
    checks: tuple[Any, ...] = ()


class ExtraCheck(Section):
    """A check of the output that the workflow itself supplies."""

    name: str
    implementation: str = ""


class OutputChecks(Section):
    enabled: bool = True
    checks: Names = ("default",)
    extra: tuple[ExtraCheck, ...] = ()


class Metric(Section):
    """One weighted part of an evaluation's score."""

    name: str
    kind: Annotated[MetricKind, Choice] = "deterministic_test"
    weight: Amount = 1.0
    params: Values = Field(default_factory=dict)


class Thresholds(Section):
    """The scores that decide whether a result is accepted, repaired or failed."""

    accept: Fraction = 0.85
    retry: Fraction = 0.65
    fail: Fraction = 0.40


class StepScores(Section):
    """The points in a run at which a result is scored."""

    enabled: bool = True
    hooks: tuple[ScoreHook, ...] = ("worker_result", "final_answer")


class ScoreActions(Section):
    below_retry: ScoreAction = "retry_with_repair"
    below_fail: ScoreAction = "fail_workflow"


class RepairPolicy(Section):
    """What is done about a result that scores too low."""

    enabled: bool = False
    max_repairs: Count = 2
    actions: ScoreActions = ScoreActions()


class RubricJudge(Section):
    model: str | None = None
    temperature: Amount = 0.0


class Evaluation(Section):
    enabled: bool = False
    metrics: tuple[Metric, ...] = ()
    thresholds: Thresholds = Thresholds()
    step_scores: StepScores = StepScores()
    retry_policy: RepairPolicy = RepairPolicy()
    rubric_judge: RubricJudge = RubricJudge()
    artifact_path: FilePath = "data/evaluation"


class Observability(Section):
    tracing: Tracing = Tracing()
    metrics: Metrics = Metrics()
    audit: Audit = Audit()
    logging: Logging = Logging()
    health: Health = Health()
    output_contract: OutputChecks = OutputChecks()
    evaluation: Evaluation = Evaluation()
