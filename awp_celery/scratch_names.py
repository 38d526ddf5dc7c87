"""Finds scratch folders in text. A step gets another with each lease, which must not make its calls look new."""

import re

PREFIX = "awp-step-"
_ANY_FOLDER = re.compile(rf"""(?:/[^/\s"']{{1,255}}){{0,20}}/{PREFIX}\w{{8}}""")
# The address of a job's metered endpoint, whose last part is as random as a scratch folder's name.
METERED_ADDRESS = re.compile(r"(127\.0\.0\.1:\d+/)[0-9a-f]{32}\b")


def without_scratch_folders(text: str) -> str:
    """The text with the path of any scratch folder as `/scratch`. A replayed reply may quote an earlier lease's."""
    return _ANY_FOLDER.sub("/scratch", text) if PREFIX in text else text


def with_folder_of(earlier: str, text: str) -> str:
    """The text, with any scratch folder in it replaced by the one that an earlier text names."""
    found = _ANY_FOLDER.search(earlier) if PREFIX in earlier else None
    return _ANY_FOLDER.sub(lambda _: found[0], text) if found else text
