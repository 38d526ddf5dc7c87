"""The name of every rule, as it is shown at the end of a problem's line.

A rule of AWP also gives its numbers, because the specification and the reference runtime number R1-R18
differently.
"""

YAML = "yaml"
ENCODING = "encoding"
REQUIRED_KEY = "required-key"
VALUE = "value"
UNKNOWN_KEY = "unknown-key"
TWO_SPELLINGS = "two-spellings"
NO_EFFECT = "no-effect"
PLACEHOLDER = "placeholder-agent"
IDLE_GUARD = "idle-guard"
MODEL = "model"
NO_NODES = "no-nodes"
EXPRESSION = "expression"
EXECUTOR = "executor"
NODE_KIND = "node-kind"
MISSING_FILE = "missing-file"

AWP_VERSION = "awp-version, spec R1"
WORKFLOW_NAME = "workflow-name, spec R2"
AGENT_CLASS = "agent-class, spec R3, reference R3"
AGENT_IDENTITY = "agent-identity, spec R4"
UNIQUE_NODES = "unique-nodes, spec R5, reference R2"
NO_CYCLES = "no-cycles, spec R6, reference R7"
KNOWN_DEPENDENCY = "known-dependency, spec R7, reference R6"
AGENT_FILE = "agent-file, spec R8, reference R5"
SHARED_FIELDS = "shared-fields, spec R16, reference R8"
OUTPUT_CONTRACT = "output-contract, spec R9"
RESERVED_NAMESPACE = "reserved-namespace, spec R10, reference R15"
UNIQUE_TOOLS = "unique-tools, spec R11"
TOOL_NAME = "tool-name, spec CT1"
AGENT_ID = "agent-id, spec R12, reference R2"
RESERVED_STATE = "reserved-state, spec R13"
CONFIDENCE = "confidence, reference R17"
OBJECT_SCHEMA = "object-schema, reference R18"
CODE_MODE_TOOLS = "code-mode-tools, spec R19"
CODE_MODE_SANDBOX = "code-mode-sandbox, spec R20"
CODE_MODE_LANGUAGE = "code-mode-language, spec R21"
SDK_INCLUDES = "sdk-includes, spec R22"
SDK_EXCLUDES = "sdk-excludes, spec R23"
ISOLATE_NETWORK = "isolate-network, spec R24"
CREATION_NAMESPACE = "tool-creation-namespace, spec R25, reference R25"
CREATION_ENABLED = "tool-creation-enabled, spec R26, reference R26"
METRIC_KIND = "metric-kind, spec R27, reference R27"
THRESHOLDS = "thresholds, spec R28, reference R28"
METRIC_WEIGHTS = "metric-weights, spec R29, reference R29"
SCORE_HOOKS = "score-hooks, spec R30, reference R30"
DEPTH_SIGN = "depth-not-negative, spec R31, reference R31"
DEPTH_LIMIT = "depth-limit, spec R32, reference R32"
PHASES = "deterministic-phases, spec R33, reference R33"
CHANNEL = "channel"

# Rules that a model's types enforce, by the key at or below which they apply.
BY_KEY = {
    "awp": AWP_VERSION,
    "awp_agent": AWP_VERSION,
    "workflow.name": WORKFLOW_NAME,
    "identity.id": AGENT_ID,
    "output.contract": OUTPUT_CONTRACT,
    "capabilities.codemode.language": CODE_MODE_LANGUAGE,
    "observability.evaluation.metrics.*.kind": METRIC_KIND,
    "observability.evaluation.metrics.*.weight": METRIC_WEIGHTS,
    "observability.evaluation.thresholds": THRESHOLDS,
    "observability.evaluation.step_scores.hooks": SCORE_HOOKS,
    "observability.evaluation.retry_policy.actions": SCORE_HOOKS,
    "orchestration.delegation_loop.budget.max_depth": DEPTH_SIGN,
    "orchestration.phases": PHASES,
}
