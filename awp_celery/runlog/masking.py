"""Takes private fields out of what is shown of a run: its events, traces and audit trail."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.outlines import whole
from awp_celery.runlog.privacy import MASK, Privacy
from awp_celery.runlog.reasons import Reason

# Under these keys of an event lies what agents and callers wrote. The keys around them are ours.
_PAYLOADS = {"output", "extra_state", "state", "value", "input", "payload", "content", "digest"}
_LABELS = {"step", "id", "node", "kind", "status", "reason", "key", "child", "from_step", "tool", "role"}
_WITHHELD = f"{MASK} The run has private fields, so only `trace` shows this."
# Looking for a shorter value in other text would mangle that text.
_SHORTEST = 6
_JSON_KEY = re.compile(r'"([^"\\]{1,100})"\s*:\s*')


class Mask:
    """Masks a private field by its name wherever that occurs, and in any text by the values seen under that name."""

    def __init__(self, rules: Iterable[str]) -> None:
        self._names: set[str] = set()
        self._whole_steps: set[str] = set()
        self._add(rules)
        self._values: set[str] = set()
        self._pattern: re.Pattern[str] | None = None

    def learn(self, events: Sequence[Event]) -> None:
        """Note the private values in these events, so that they are masked even in events that came before them.

        A private value may be anywhere, so outlines are read in full once there is a rule.
        """
        if self._names or any(event.data.get("private") for event in events):
            events = whole(events)
        for event in events:
            self._add(event.data.get("private", ()))
            if self._names:
                self._fields(self._whole_entries(event), inside=False)

    def values_in(self, state: Json) -> frozenset[str]:
        """Note the private values in a run's state, and give every text that is now masked."""
        self._fields(state, inside=True)
        return frozenset(self._values)

    def event(self, event: Event) -> Event:
        self._add(event.data.get("private", ()))
        if not self._names:
            return event
        [event] = whole([event])
        if event.kind == Kind.STEP_PRINTED:
            # Code may print a private value before any event has shown it, and a follower would see it then.
            return replace(event, data={**event.data, "text": _WITHHELD})
        return replace(event, data=self._texts(self._fields(self._whole_entries(event), inside=False)))

    def call(self, call: Mapping[str, object]) -> Json:
        """Mask the record of a model call or a tool call."""
        shown: Json = dict(call)
        if self._names:
            shown = self._texts(shown)
        return shown

    def _add(self, rules: Iterable[str]) -> None:
        for rule in rules:
            names = rule.split(".")
            # `vault.*` is about that entry, not about every field.
            self._names.add(next((name for name in reversed(names) if name != "*"), "*"))
            if len(names) == 1 or names[1] == "*":
                self._whole_steps.add(names[0])
        self._privacy = Privacy(self._names)

    def _whole_entries(self, event: Event) -> Json:
        """The event's data, with its value masked whole if it is a state entry or a result that is private."""
        data = event.data
        if event.kind == Kind.STATE_SET and "value" in data and self._privacy.covers([data["name"]]):
            return {**data, "value": self._note(data["value"])}
        if data.get("output") and _node_of(data.get("step", "")) in self._whole_steps:
            return {**data, "output": self._note(data["output"])}
        return data

    def _fields(self, value: Any, *, inside: bool) -> Any:
        """Mask the private fields of a value. `inside` says whether it lies within what an agent or a caller wrote."""
        if isinstance(value, list):
            return [self._fields(item, inside=inside) for item in value]
        if not isinstance(value, dict):
            return value
        copy = {}
        for name, item in value.items():
            if inside and self._privacy.covers([name]):
                copy[name] = self._note(item)
            else:
                copy[name] = self._fields(item, inside=inside or name in _PAYLOADS)
        if inside:
            return copy
        if copy.get("raw"):  # A refused reply has no fields to go by.
            copy["raw"] = MASK
        if copy.get("reason") == Reason.INVALID_OUTPUT and self._is_named_in(copy.get("message")):
            copy["message"] = "A result was refused over a private field. The run's result says why."
        return copy

    def _is_named_in(self, message: str | None) -> bool:
        return any(self._privacy.covers([word]) for word in re.findall(r"[\w-]+", message or ""))

    def _note(self, value: Any) -> str:
        """Remember a private value, to find it in other text, and give the mask that takes its place."""
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                self._note(item)
        elif len(text := str(value)) >= _SHORTEST and text not in self._values:
            self._values |= {text, json.dumps(text)[1:-1], json.dumps(text, ensure_ascii=False)[1:-1]}
            self._pattern = None
        return MASK

    def _texts(self, value: Any) -> Any:
        """Mask the private fields and the remembered values inside every text of a value."""
        if isinstance(value, list):
            return [self._texts(item) for item in value]
        if isinstance(value, dict):
            copy = {}
            for name, item in value.items():
                is_our_label = name in _LABELS and _is_word(item)
                copy[name] = item if is_our_label else self._texts(item)
            return copy
        if not isinstance(value, str):
            return value
        text = self._json_in(value)
        if self._values and not self._pattern:
            self._pattern = re.compile("|".join(map(re.escape, sorted(self._values, key=len, reverse=True))))
        return self._pattern.sub(MASK, text) if self._pattern else text

    def _json_in(self, text: str) -> str:
        """Mask private fields in text that holds JSON, as replies and arguments do. The JSON may be cut short."""
        kept, position = [], 0
        for key in _JSON_KEY.finditer(text):
            if key.start() >= position and self._privacy.covers([key[1]]):
                kept += [text[position : key.end()], f'"{MASK}"']
                try:
                    value, position = json.JSONDecoder().raw_decode(text, key.end())
                except (ValueError, RecursionError):
                    return "".join(kept)
                self._note(value)
        return "".join([*kept, text[position:]])


def _is_word(value: Any) -> bool:
    return isinstance(value, str) and " " not in value


def _node_of(step_id: str) -> str:
    """A step's id, less the suffixes for its item, pass, match or stand-in."""
    return re.split(r"[\[#/~]", step_id)[0]
