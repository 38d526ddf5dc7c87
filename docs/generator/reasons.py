"""The page of reasons, each with its remedy."""

from awp_celery.declared import declared_fields
from awp_celery.runlog.reasons import COMPOSED, Reason
from docs.generator.markdown import code, table, written

_INTRODUCTION = """# Reasons

```sh
awp-celery status order-17    # provider_error: clerk failed: … answered 429: … Add credit to the account …
awp-celery retry order-17     # does only what is left
```

When a run or a step does not simply complete, its result has a `reason` and a `message`. The reason is a fixed word
that your code can match on. The message is for a person, and gives the details. A step that waits has a reason too.

Below, to *retry* is to run [`awp-celery retry`](commands.md#retry), which keeps the work that succeeded. A run keeps
the files that it was submitted with, so after you have edited a workflow, [`fork`](commands.md#fork) the run with
`--workflow`, or start a new one."""


def pages() -> dict[str, str]:
    groups: dict[str, dict[str, str]] = {}
    title = ""
    for member in declared_fields(Reason):
        # In the source, a comment names each group in its first sentence.
        title = member.comment.partition(".")[0] or title
        groups.setdefault(title, {})[Reason[member.name]] = member.docstring
    groups["Other reasons"] = COMPOSED
    parts = [_INTRODUCTION]
    for title, reasons in groups.items():
        rows = (_row(reason, text) for reason, text in reasons.items())
        parts += [f"## {title}", table(("Reason", "Meaning", "Remedy"), rows)]
    return {"reasons.md": "\n\n".join(parts)}


def _row(reason: str, text: str) -> list[str]:
    meaning, _, remedy = text.partition("\n\n")
    return [code(reason), written(meaning), written(remedy)]
