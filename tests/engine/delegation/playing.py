"""Plays a manager of the simulation on the engine alone."""

from awp_celery.runlog.events import FORMAT, Kind
from tests.engine.loops import answer, configured, decide


def started(keys, format=FORMAT):
    run = configured(**keys)
    run.plays_gates = False
    run.format = format
    return run


def write(run, step, files):
    """Have the step write these contents. A content stands for its own digest, and None deletes."""
    refs = {path: content and [content, len(content)] for path, content in files.items()}
    run.append(Kind.FILES_CHANGED, {"step": step, "files": refs})


def play(run, moves):
    """Play until the moves or the run end, and give the number of turns that took."""
    for turn, move in enumerate(moves, 1):
        decide(run, move.decision)
        while run.open and run.spec(run.open[0]).kind != "manager":
            _work(run, run.open[0], move)
        if run.ending:
            return turn
    return None


def _work(run, step, move):
    kind = run.spec(step).kind
    if kind == "gates":
        rejection = {"gate": "placeholder", "verdict": "rejected", "reason": "It is unfinished."}
        answer(run, step, {"records": [rejection] if move.is_rejected else []})
    elif kind == "critic":
        answer(run, step, move.critique)
    elif move.result is None:
        run.fail(step, "timeout")
    else:
        write(run, step, move.files)
        answer(run, step, move.result)
