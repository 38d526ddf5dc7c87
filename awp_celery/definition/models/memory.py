"""The `memory` section, which has the same shape in a manifest and in an agent file."""

from typing import Annotated, Literal

from pydantic import Field

from awp_celery.definition.models.section import Choice, Count, FilePath, Section, Values

Access = Annotated[Literal["none", "read", "read_write"], Choice]


class Tier(Section):
    """The keys that every kind of memory has. With `inject`, its content goes into prompts."""

    enabled: bool = True
    backend: str = "file"
    path: FilePath | None = None
    inject: bool = False


class LongTerm(Tier):
    inject: bool = True
    max_tokens: Count = 2_000
    auto_curate: bool = False
    curate_interval: str = "daily"


class DailyLog(Tier):
    auto_write: bool = True
    retention_days: Count = 30


class Episodic(Tier):
    max_entries: Count = 100


class Semantic(Tier):
    enabled: bool = False
    backend: str = "chromadb"
    collection: str | None = None
    embedding_model: str | None = None
    config: Values = Field(default_factory=dict)


class Curation(Section):
    enabled: bool = False
    schedule: str = "after_run"
    days: Count = 7


class Memory(Section):
    enabled: bool = True
    workspace_dir: FilePath = "workspace"
    long_term: LongTerm = LongTerm()
    daily_log: DailyLog = DailyLog()
    episodic: Episodic = Episodic()
    semantic: Semantic = Semantic()
    curation: Curation = Curation()
    search_enabled: bool = True
    access_control: dict[str, dict[str, Access]] = Field(default_factory=dict)
