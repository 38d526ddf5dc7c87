"""Size limits. Each is a setting under `limits`, and a refusal names it."""

from pydantic import BaseModel, ConfigDict, PositiveInt

from awp_celery.errors import LimitExceeded

MB = 1024 * 1024


class Limits(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    yaml_bytes: PositiveInt = 4 * MB
    yaml_depth: PositiveInt = 64
    yaml_values: PositiveInt = 1_000_000  # counted after aliases are expanded
    bundle_files: PositiveInt = 20_000
    bundle_bytes: PositiveInt = 64 * MB
    nodes: PositiveInt = 20_000
    blob_bytes: PositiveInt = 32 * MB
    run_files: PositiveInt = 20_000
    run_file_bytes: PositiveInt = 256 * MB
    run_message_bytes: PositiveInt = 256 * MB
    tool_result_bytes: PositiveInt = 128 * 1024
    reply_bytes: PositiveInt = 8 * MB
    request_bytes: PositiveInt = 8 * MB
    gate_cpu_seconds: PositiveInt = 60
    gate_memory_bytes: PositiveInt = 1024 * MB

    def check(self, name: str, amount: int, subject: str) -> None:
        limit: int = getattr(self, name)
        if amount > limit:
            raise LimitExceeded(
                f"{subject} is over the limit limits.{name} ({limit:,}). "
                f"Make it smaller, or raise AWP_LIMITS__{name.upper()}."
            )
