from fnmatch import fnmatchcase

from hypothesis import example, given, settings
from hypothesis import strategies as st

from awp_celery.tools.access import matches

_TEXT = st.text("ab.*?[]!|(\n", max_size=5)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(_TEXT, st.lists(_TEXT, max_size=4))
@example("file.read", [])
@example("file.read", ["file", "read"])
@example("file.read", ["web.*", "f*.r*d"])
@example("file.read\n", ["file.read"])
def test_a_list_of_patterns_matches_what_one_of_them_does(name, patterns):
    assert matches(name, patterns) == any(fnmatchcase(name, pattern) for pattern in patterns)
