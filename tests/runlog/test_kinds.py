from typing import get_args

from awp_celery.definition.models.orchestration import NodeType
from awp_celery.runlog import kinds


def test_the_names_that_logs_hold_keep_their_rows():
    released = (
        "node added match wait reduce child phase manager worker repair critic validator gates curate judge"
    )

    assert set(released.split()) <= kinds.BY_NAME.keys()


def test_no_two_rows_share_a_name_or_a_type_of_node():
    rows = [row for row in vars(kinds).values() if isinstance(row, kinds.StepKind)]

    assert len(kinds.BY_NAME) == len(rows)
    assert len(kinds.BY_NODE_TYPE) == sum(row.node_type is not None for row in rows)


def test_every_type_of_node_is_a_row_or_is_built_by_the_engine():
    built_by_the_engine = {"agent", "classify", "tournament", "delegation_loop"}

    assert set(get_args(NodeType)) == built_by_the_engine | kinds.BY_NODE_TYPE.keys()


def test_no_judge_is_shown_to_an_analyst():
    shown = {name for name, row in kinds.BY_NAME.items() if row.is_shown_to_analysts}

    assert shown.isdisjoint({"match", "critic", "validator", "gates", "judge"})
