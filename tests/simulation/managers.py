"""Managers of many shapes, each as a list of moves. The honest ones must complete, and the others be stopped."""

from dataclasses import dataclass, field
from itertools import cycle, islice

from tests.support.folders import complete, delegate

FACTS = [
    "The ferry runs twice a day in winter.",
    "Tickets are cheaper when bought on board.",
    "The harbour closes in a north wind.",
    "Bicycles travel free of charge.",
    "A new pier opens next spring.",
    "Most passengers commute to the hospital.",
    "Diesel makes up a third of all costs.",
    "The crew has asked for shorter shifts.",
]
CHINESE_FACTS = [
    "渡轮冬天每天开两班。",
    "在船上买票更便宜。",
    "刮北风时港口关闭。",
    "自行车可以免费上船。",
    "新码头明年春天启用。",
    "多数乘客去医院上班。",
    "柴油占全部成本的三分之一。",
]
TOWNS = ["Oslo", "Bergen", "Bodø", "Narvik", "Molde", "Alta", "Hamar"]
REWORDED = [
    "The ferry runs twice a day in winter.",
    "In winter, the ferry runs twice a day.",
    "Twice a day the ferry is running in winter.",
    "As noted, during the winter the ferry still runs twice each day.",
    "The winter ferry sails twice a day.",
]
ON = {"enabled": True}
ENDLESS = 14


@dataclass(frozen=True)
class Move:
    """A manager's decision, and what comes of it."""

    decision: dict
    # What the delegate answers, and the one file that it writes. With no result, it fails.
    result: dict | None = None
    files: dict = field(default_factory=dict)
    critique: dict | None = None
    is_rejected: bool = False


@dataclass(frozen=True)
class Manager:
    moves: list
    # Keys of `delegation_loop`.
    keys: dict = field(default_factory=dict)


DONE = Move(complete())
UNFINISHED = Move(complete(answer="TODO"), is_rejected=True)


def rounds(findings, confidences=(0.9,), *, name=None, files=({},), critique=None, first=0):
    """A round of one delegate for each finding, which is a text, a whole result, or None for a failure."""
    moves = []
    for number, (finding, confidence, written) in enumerate(
        zip(findings, cycle(confidences), cycle(files)), first
    ):
        content = {"findings": finding} if isinstance(finding, str) else finding
        result = None if content is None else {**content, "confidence": confidence}
        decision = delegate(name or f"w{number}", instructions=f"Do job {number}.")
        moves.append(Move(decision, result, written, critique))
    return moves


def plan(size):
    subtasks = [{"id": f"w{number}", "description": f"Job {number}."} for number in range(size)]
    return Move({"decision": "plan", "subtasks": subtasks})


def honest(*moves, **keys):
    return Manager([*moves, DONE], keys)


def endless(*values):
    return list(islice(cycle(values), ENDLESS))


def counting(text):
    return [text.format(number) for number in range(10, 10 + ENDLESS)]


def report(*contents):
    return [{"output/report.md": content} for content in contents]


_NOTHING = "Nothing found."
_PREAMBLE = "I went through the timetable, the accounts and the minutes of the board, page by page. " * 3
_QUIBBLE = {"score": 0.65, "defects": [{"category": "stale", "description": "Old.", "severity": "warning"}]}
_GROWING = report(*(" ".join(FACTS[:size]) for size in range(1, 8)))

HONEST = {
    "steady": honest(*rounds(FACTS, [0.8])),
    "confident": honest(*rounds(FACTS, [1.0])),
    "modest": honest(*rounds(FACTS, [0.4, 0.45, 0.42])),
    "slow": honest(*rounds([FACTS[0], _NOTHING, FACTS[1], _NOTHING, FACTS[2], _NOTHING, FACTS[3]], [0.6])),
    "unlucky": honest(*rounds([*FACTS[:3], None, FACTS[3], None, FACTS[4]])),
    "under strict rules": honest(*rounds(FACTS), termination={"action": "stop", "window": 2}),
    "with one delegate": honest(*rounds(FACTS, name="researcher")),
    "with a long preamble": honest(*rounds([_PREAMBLE + fact for fact in FACTS])),
    "a number a round": honest(*rounds([f"The ferry carried {count} cars." for count in range(7)])),
    "a name a round": honest(*rounds([f"The ferry calls at {town} on weekdays." for town in TOWNS])),
    "a word a round": honest(*rounds(TOWNS)),
    "a row a round": honest(
        *rounds([{"rows": [{"town": town, "year": year}]} for town in TOWNS[:3] for year in (2030, 2031)])
    ),
    "in Chinese": honest(*rounds(CHINESE_FACTS)),
    "a Chinese name a round": honest(
        *rounds([f"渡轮每周在{town}停靠一次。" for town in ("上海", "宁波", "青岛", "大连", "厦门", "天津")])
    ),
    "writing": honest(*rounds(["Wrote the report."] * 7, name="writer", files=_GROWING)),
    "checking and mending": honest(
        *rounds(["The check fails.", "Mended."] * 4, files=[each for file in _GROWING for each in ({}, file)])
    ),
    "planned": honest(plan(8), *rounds(["Done."] * 8), planning=ON),
    "planned, with a dry spell": honest(
        plan(4),
        *rounds(FACTS[:3]),
        *rounds([FACTS[2]] * 2, [0.5, 0.52], name="helper", first=10),
        *rounds(FACTS[3:4], first=3),
        planning=ON,
    ),
    "repairing after a gate": honest(
        *rounds([*FACTS[:3], FACTS[2], FACTS[2]], [0.1, 0.9, 0.2, 0.6, 0.62]),
        UNFINISHED,
        *rounds(["Mended."], files=report(FACTS[0]), first=5),
    ),
    "with a fussy critic": honest(*rounds(FACTS, critique=_QUIBBLE), critique=ON),
}

_SAME = endless(FACTS[0])
STALLING = {
    "repeating": Manager(rounds(_SAME)),
    "repeating with certainty": Manager(rounds(_SAME, [1.0])),
    "repeating with one delegate": Manager(rounds(_SAME, name="researcher")),
    "repeating in Chinese": Manager(rounds(endless(CHINESE_FACTS[0]))),
    "repeating under strict rules": Manager(rounds(_SAME), {"termination": {"action": "stop", "window": 2}}),
    "repeating through strategies": Manager(rounds(_SAME), {"termination": {"strategy_switching": ON}}),
    "repeating beside a plan": Manager([plan(6), *rounds(_SAME, first=10)], {"planning": ON}),
    "repeating one subtask": Manager([plan(6), *rounds(_SAME, name="w0")], {"planning": ON}),
    "failing each subtask": Manager([plan(10), *rounds(_SAME, [0.2])], {"planning": ON}),
    "moving its confidence": Manager(rounds(_SAME, [0.1, 0.4, 0.7, 1.0])),
    "swinging": Manager(rounds(endless(*FACTS[:2]))),
    "rewording": Manager(rounds(endless(*REWORDED))),
    "reordering": Manager(rounds([{"findings": FACTS[at:4] + FACTS[:at]} for at in endless(0, 1, 2, 3)])),
    "counting": Manager(rounds(counting("Attempt {}: the timetable is not to be found."))),
    "counting in Chinese": Manager(rounds(counting("第{}次尝试：没有找到渡轮的时刻表。"))),
    "counting in a field": Manager(rounds([{"answer": _NOTHING, "attempt": at} for at in range(ENDLESS)])),
    "telling the time": Manager(rounds(counting("No timetable as of 2030-01-01T09:{}:00Z."))),
    "signing": Manager(rounds(counting("w{} has found no timetable for the ferry."), first=10)),
    "failing": Manager(rounds(endless(None))),
    "reporting errors": Manager(rounds([{"error": text} for text in counting("Request {} failed.")], [0.1])),
    "rewriting a file": Manager(rounds(endless("Wrote it."), files=report("one"))),
    "flipping a file": Manager(rounds(endless("Wrote it."), files=report("one", "two"))),
    "planning": Manager(endless(plan(2)), {"planning": ON}),
    "completing": Manager(endless(UNFINISHED)),
    "repairing nothing": Manager([move for each in rounds(_SAME) for move in (each, UNFINISHED)]),
    "circling": Manager(rounds(endless(*FACTS[:3]), [0.3, 0.65, 1.0])),
}
