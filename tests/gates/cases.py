"""Builds the cases that the gates are tested on."""

from functools import partial

from awp_celery.gates.case import PASS, Case
from awp_celery.gates.chain import apply_gate, as_record, run_chain
from awp_celery.runlog.gates import SMOKE_TEST


def case(files=None, *, task="Do the task", result=None, **fields):
    """Each file is under output/, and is declared unless `declared` says otherwise."""
    made = {
        f"output/{name}": content if isinstance(content, bytes) else content.encode()
        for name, content in (files or {}).items()
    }
    fields.setdefault("declared", {path: path for path in made})
    sizes = {path: len(content) for path, content in made.items()}
    return Case(task=task, result=result or {"answer": "42"}, read=made.__getitem__, sizes=sizes, **fields)


def chain(given, parallel=False):
    """The records of the whole chain, with a smoke test that always passes."""

    def start(name):
        record = as_record(name, PASS) if name == SMOKE_TEST.name else apply_gate(name, given)
        return partial(dict, record)

    return run_chain(start, parallel=parallel)


def paragraph(subject, words=60):
    return " ".join(f"{subject}{number}" for number in range(words))
