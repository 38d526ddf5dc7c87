"""Tells the manager of an iteration what it goes on from, and what is still wrong with that."""

from collections.abc import Sequence

from awp_celery.runlog.feedback import Feedback, OpenDefect, ShortMetric
from awp_celery.runlog.improvement import HeadStart
from awp_celery.steps import prompts
from awp_celery.steps.attempt import Attempt

_FILES_NAMED = 50


def refinement_context(attempt: Attempt, *, has_delegated: bool) -> str:
    """The block for a manager's turn. It is empty outside a refinement, and once work has been handed out."""
    trial = attempt.run.trial
    if trial is None or "head_start" not in trial or has_delegated:
        return ""
    return prompts.titled("REFINEMENT CONTEXT", _text_of(trial["head_start"]))


def _text_of(head_start: HeadStart) -> str:
    paths = sorted(head_start["files"])
    named = paths[:_FILES_NAMED]
    if len(paths) > _FILES_NAMED:
        named.append(f"and {len(paths) - _FILES_NAMED} more")
    return prompts.join(
        f"This is iteration {head_start['iteration']} of up to {head_start['of']}. The task has been done before, "
        "and the best files so far are in place. Have them edited where they are: mend what is listed here, keep "
        "what is right, and do not start again. Workers do not see this list, so put it in their instructions.",
        _listed("Files to go on from", named),
        feedback_text(head_start["feedback"]),
    )


def feedback_text(feedback: Feedback) -> str:
    return prompts.join(
        _listed("Defects that are still open", [_defect_line(each) for each in feedback["defects"]]),
        _listed(
            "Rejections by gates", [f"{each['gate']}: {each['reason']}" for each in feedback["rejections"]]
        ),
        _listed("Metrics that fell short", [_metric_line(each) for each in feedback["metrics"]]),
    )


def _listed(title: str, lines: Sequence[str]) -> str:
    if not lines:
        return ""
    return "\n".join([f"{title}:", *(f"- {line}" for line in lines)])


def _defect_line(defect: OpenDefect) -> str:
    place = f" (at {defect['location']})" if defect["location"] else ""
    return f"[{defect['severity']}] {defect['description']}{place}"


def _metric_line(metric: ShortMetric) -> str:
    line = f"{metric['name']} scored {metric['score']:.2f}, and {metric['threshold']:g} is needed."
    return f"{line} {metric['detail']}".rstrip()
