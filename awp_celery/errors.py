"""The errors a caller can meet. Each message names the cause and the remedy."""


class AwpError(Exception):
    """Base of every error this package raises on purpose.

    Its message is its `cause` followed by its `remedy`. Where the two were not given apart, `cause` holds it all.
    """

    def __init__(self, *args: object, remedy: str = "") -> None:
        super().__init__(*args)
        self.cause = super().__str__()
        self.remedy = remedy
        if remedy:
            self.args = (f"{self.cause} {remedy}",)


class InvalidInput(AwpError):
    """The caller's workflow, arguments or settings cannot be used."""


class LimitExceeded(InvalidInput):
    """Something is larger than the setting named in the message allows."""


class UnknownRun(InvalidInput):
    """No run has this id."""


class RunIdTaken(InvalidInput):
    """The id is that of a run of another tenant or another workflow."""


class StoreUnavailable(AwpError):
    """Redis cannot be reached, or takes no writes."""


class ArchiveUnavailable(StoreUnavailable):
    """The archive is not set, cannot be reached, or lacks what Redis says that it holds."""


class NewerFormat(AwpError):
    """A later release wrote this data. It is left untouched."""


def how_to_install(extras: str) -> str:
    """The remedy for a missing extra. It names the checkout, since the package is not on PyPI."""
    return f"Install awp-celery[{extras}]: in its checkout, run `pip install '.[{extras}]'`."
