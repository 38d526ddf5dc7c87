"""Those who send a run its signals and approve its calls."""

import json
from itertools import count

from tests.store.support import RUN


class People:
    def __init__(self, log, random):
        self._log = log
        self._random = random
        self._numbers = count(100)
        self._answered = set()
        self.approved = set()

    def send(self, name, number):
        self._log.signal(RUN, name, {"sent": f"{name}-{number}"}, None)

    def answer(self, asleep):
        """Answer one of these steps, unless it is left to wait a little longer, or to time out."""
        asking = [json.loads(step.details) for step in asleep if step.details]
        if not asking or self._random.random() < 0.3:
            return
        asked = self._random.choice(asking)
        name, number = asked["signal"], next(self._numbers)
        if "tool" not in asked:
            for _ in range(self._random.choice([1, 2])):
                self.send(name, number)
            return
        if approves := self._random.random() < 0.7:
            self.approved.add(asked["arguments"]["content"])
        self._log.signal(RUN, name, approves, str(number))
