"""The type of a JSON object whose keys are not ours to know: a run's state, a tool's arguments, a schema.

An object with fields of our own choosing has a TypedDict instead.
"""

from typing import Any

Json = dict[str, Any]
