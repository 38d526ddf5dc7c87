"""How much of earlier results goes into a prompt. Both engines have such a section."""

from awp_celery.definition.models.section import Count, Section


class ContextBudget(Section):
    total_chars: Count = 64_000
    min_per_entry: Count = 4_000
    preview_chars: Count = 2_000
