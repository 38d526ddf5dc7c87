"""Threads that run one at a time and only when told to, so that a seed fixes how they interleave."""

import threading


class Crash(BaseException):
    """The actor's process has died."""


class Actor(threading.Thread):
    def __init__(self, work, process):
        super().__init__(daemon=True)
        self.process = process
        self.finished = False
        self.frozen_for = 0
        self._work = work
        self._error = None
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        self.start()

    def run(self):
        self._go.acquire()
        try:
            self._work()
        except Crash:
            pass
        except BaseException as error:
            self._error = error
        self.finished = True
        self._paused.release()

    def resume(self):
        """Let it run to its next pause."""
        self._go.release()
        self._paused.acquire()
        if self._error:
            raise self._error


def pause():
    """Here others may act, and this process may die. It does nothing outside an actor."""
    actor = threading.current_thread()
    if not isinstance(actor, Actor):
        return
    if not actor.process.dead:
        actor._paused.release()
        actor._go.acquire()
    if actor.process.dead:
        raise Crash
