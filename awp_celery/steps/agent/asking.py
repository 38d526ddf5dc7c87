"""Asks for an answer until it keeps its contract. The built-in agent and the executors share this loop."""

from abc import ABC, abstractmethod

from awp_celery.json_object import Json
from awp_celery.llm.types import Reply
from awp_celery.steps.agent.contract import Contract
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.model_calls.losses import only_thought


class Respondent(ABC):
    """Something that gives an answer, and can be asked to correct it."""

    @property
    @abstractmethod
    def corrections(self) -> int:
        """How many of the corrections that the contract allows have been used."""

    @property
    @abstractmethod
    def how_to_correct(self) -> str:
        """What it is told to do about a problem, unless the agent's file has a `retry_prompt`."""

    @abstractmethod
    def next_answer(self) -> Reply:
        """Get an answer, from the journal if it is there."""

    @abstractmethod
    def send_back(self, answer: Reply, complaint: str, corrections: int) -> None:
        """Make the next answer a correction of this one. `corrections` is the new count."""

    def stands_by(self, answer: Reply) -> bool:
        """Whether a usable answer is its final one. If it is not, it is asked for another."""
        return True

    def goes_on_after(self, refusal: StepFailure) -> bool:
        """Whether it is to be asked on, although the contract has refused its answer for good."""
        return False


def ask_until_usable(respondent: Respondent, contract: Contract) -> Json:
    """Give the first result that keeps the contract. Once the corrections are used up, the contract decides.

    The count of corrections is the respondent's to keep, since one that resumes takes it from the journal.
    """
    validation = contract.validation
    while True:
        answer = respondent.next_answer()
        result, problem = contract.check(answer)
        if result is not None and problem is None:
            if respondent.stands_by(answer):
                return result
            continue

        # A model that has thought until it was cut off would only be paid to do so again.
        if respondent.corrections < validation.max_retries and not only_thought(answer):
            corrections = respondent.corrections + 1
        else:
            try:
                return contract.last_word(result, problem or "", answer.text)
            except StepFailure as refusal:
                if only_thought(answer):
                    refusal.error_class = None
                if not respondent.goes_on_after(refusal):
                    raise
            corrections = 0

        remedy = validation.retry_prompt or respondent.how_to_correct
        respondent.send_back(answer, f"That answer cannot be used: {problem} {remedy}", corrections)
