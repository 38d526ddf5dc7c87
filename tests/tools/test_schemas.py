from awp_celery.tools import schemas
from awp_celery.tools.schemas import breaches

WORDS = {"properties": {"name": {"anyOf": [{"pattern": r"^(\w+ ?)+$"}]}}}


def test_a_pattern_that_backtracks_without_end_is_stopped(monkeypatch):
    assert breaches(WORDS, {"name": "two words"}) is None
    assert breaches(WORDS, {"name": "!"}).startswith("$.name: '!' is not valid")

    monkeypatch.setattr(schemas, "_CPU_SECONDS", 1)
    assert "takes too long" in breaches(WORDS, {"name": "a" * 80 + "!"})


def test_every_process_names_the_same_breaches():
    told = breaches({"additionalProperties": {"type": "number"}}, dict.fromkeys("zyxwvutsrqedcba"))

    assert told == " ".join(f"$.{name}: None is not of type 'number'." for name in "abcde")
