import pytest

from awp_celery.engine.kinship import ItemLabels


@pytest.mark.parametrize(
    ("later", "labels"),
    [
        ("abb", [0, 1, 2]),
        ("xabb", [3, 0, 1, 2]),
        ("bba", [1, 2, 0]),
        ("Abb", [0, 1, 2]),
        ("abbb", [0, 1, 2, 3]),
    ],
)
def test_an_item_is_known_by_its_value_or_else_by_the_place_that_it_took(later, labels):
    known = ItemLabels()

    assert known.of(list("abb")) == [0, 1, 2]
    assert known.of(list(later)) == labels
