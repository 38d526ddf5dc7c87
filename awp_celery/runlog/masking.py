"""Takes private fields out of what is shown of a run: its events, traces and audit trail."""

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.privacy import MASK, Privacy

# Under these keys of an event lies what agents and callers wrote. The keys around them are ours.
_PAYLOADS = {"output", "extra_state", "state", "value", "input", "payload", "content", "digest"}
_LABELS = {"step", "id", "node", "kind", "status", "reason", "key", "child", "from_step", "tool", "role"}
# Looking for a shorter value in other text would mangle that text.
_SHORTEST = 6
_JSON_KEY = re.compile(r'"([^"\\]{1,100})"\s*:\s*')


class Mask:
    """It goes by a field's name wherever that occurs, and by the values it has seen under that name."""

    def __init__(self, rules: Iterable[str]) -> None:
        self._names: set[str] = set()
        self._whole_steps: set[str] = set()
        self._add(rules)
        self._values: set[str] = set()
        self._pattern: re.Pattern[str] | None = None

    def learn(self, events: Iterable[Event]) -> None:
        for event in events:
            self._add(event.data.get("private", ()))
            if self._names:
                self._fields(self._whole_entries(event), inside=False)

    def event(self, event: Event) -> Event:
        self._add(event.data.get("private", ()))
        if not self._names:
            return event
        return replace(event, data=self._texts(self._fields(self._whole_entries(event), inside=False)))

    def call(self, call: Json) -> Json:
        return dict(self._texts(call)) if self._names else call

    def _add(self, rules: Iterable[str]) -> None:
        split = [rule.split(".") for rule in rules]
        # `vault.*` is about that entry, not about every field.
        self._names |= {next((name for name in reversed(rule) if name != "*"), "*") for rule in split}
        self._whole_steps |= {rule[0] for rule in split if len(rule) == 1 or rule[1] == "*"}
        self._privacy = Privacy(self._names)

    def _whole_entries(self, event: Event) -> Json:
        data = event.data
        if event.kind == Kind.STATE_SET and "value" in data and self._privacy.covers([data["name"]]):
            return {**data, "value": self._note(data["value"])}
        if data.get("output") and re.split(r"[\[#/~]", data.get("step", ""))[0] in self._whole_steps:
            return {**data, "output": self._note(data["output"])}
        return data

    def _fields(self, value: Any, *, inside: bool) -> Any:
        if isinstance(value, list):
            return [self._fields(item, inside=inside) for item in value]
        if not isinstance(value, dict):
            return value
        copy = {
            name: self._note(item)
            if inside and self._privacy.covers([name])
            else self._fields(item, inside=inside or name in _PAYLOADS)
            for name, item in value.items()
        }
        if not inside and copy.get("raw"):  # a refused reply has no fields to go by
            copy["raw"] = MASK
        if not inside and copy.get("reason") == "invalid_output" and self._is_named_in(copy.get("message")):
            copy["message"] = "A result was refused over a private field. The run's result says why."
        return copy

    def _is_named_in(self, message: str | None) -> bool:
        return any(self._privacy.covers([word]) for word in re.findall(r"[\w-]+", message or ""))

    def _note(self, value: Any) -> str:
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                self._note(item)
        elif len(text := str(value)) >= _SHORTEST and text not in self._values:
            self._values |= {text, json.dumps(text)[1:-1], json.dumps(text, ensure_ascii=False)[1:-1]}
            self._pattern = None
        return MASK

    def _texts(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._texts(item) for item in value]
        if isinstance(value, dict):
            return {
                name: item if name in _LABELS and _is_word(item) else self._texts(item)
                for name, item in value.items()
            }
        if not isinstance(value, str):
            return value
        text = self._json_in(value)
        if self._values and not self._pattern:
            self._pattern = re.compile("|".join(map(re.escape, sorted(self._values, key=len, reverse=True))))
        return self._pattern.sub(MASK, text) if self._pattern else text

    def _json_in(self, text: str) -> str:
        """Replies and a tool's arguments are JSON within text, and may be cut short."""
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
