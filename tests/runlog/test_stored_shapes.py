from dataclasses import fields

import pytest

from awp_celery import Execution
from awp_celery.runlog.added_nodes import LentModel
from awp_celery.runlog.events import Outcome, StepSpec, StoredOutcome, StoredStep
from awp_celery.sandbox.jobs import ExecutionFields
from awp_celery.steps.model_calls.choice import ModelChoice


@pytest.mark.parametrize(
    ("record", "shape"),
    [
        (StepSpec, StoredStep),
        (Outcome, StoredOutcome),
        (ModelChoice, LentModel),
        (Execution, ExecutionFields),
    ],
)
def test_the_type_of_a_records_json_has_the_records_fields(record, shape):
    assert list(shape.__annotations__) == [field.name for field in fields(record)]
