"""`doctor` tells a cause from its remedy by their fields, and not by where a sentence ends."""

import pickle

from awp_celery import AwpError, StoreUnavailable
from awp_celery.fleet.checks.doctor import examine
from awp_celery.fleet.checks.worker_report import Setup
from awp_celery.settings import Settings

CAUSE, REMEDY = "No method works (one failed. So did the other).", "Install one (as root). Then restart."


def test_an_error_reads_as_its_cause_and_then_its_remedy():
    error = pickle.loads(pickle.dumps(StoreUnavailable(CAUSE, remedy=REMEDY)))

    assert (str(error), error.cause, error.remedy) == (f"{CAUSE} {REMEDY}", CAUSE, REMEDY)
    assert (AwpError(CAUSE).cause, AwpError(CAUSE).remedy, AwpError(CAUSE).args) == (CAUSE, "", (CAUSE,))


def test_a_cause_that_quotes_several_sentences_stays_whole(tmp_path):
    (finding,) = examine(Settings(redis_url=f"unix://{tmp_path}/absent.sock"))

    assert finding.message.endswith("No such file or directory).")
    assert finding.remedy == "Check that it runs and that AWP_REDIS_URL is right."


def test_the_fault_of_a_sandbox_is_read_from_this_release_and_from_the_first():
    ours = Setup([], None, None, f"{CAUSE} {REMEDY}", {}, CAUSE, REMEDY)
    of_the_first = Setup([], None, None, f"{CAUSE} Install one.", {})

    assert ours.sandbox_problem == (CAUSE, REMEDY)
    assert of_the_first.sandbox_problem == (CAUSE, "Install one.")
