"""The environment variables that a workflow's own code gets."""

import os
import re

from awp_celery.llm.routing import KEY_VARIABLES
from awp_celery.steps.attempt import Attempt

# What a program needs in order to run at all.
_PLAIN_VARIABLES = (
    *("PATH", "HOME", "LANG", "LC_ALL", "TZ", "TMPDIR", "PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH"),
    *("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE"),
    *("HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY", "http_proxy", "https_proxy", "no_proxy"),
)
_SECRET_NAME = re.compile("(?<![a-z])KEY|KEY$|TOKEN|SECRET|PASSWORD|CREDENTIAL", re.IGNORECASE)
_URL_WITH_PASSWORD = re.compile(r"://[^/\s:@]*:[^/\s@]+@")


def check_declared(attempt: Attempt) -> None:
    """Warn of what `workflow.env` requires and this worker lacks, and keep sensitive values out of the log."""
    declared = attempt.workflow.manifest.workflow.env
    for variable in declared.required:
        value = attempt.secrets.value(variable.name)
        if value is None and variable.name not in declared.defaults:
            attempt.warnings.append(
                f"{variable.name}, which workflow.env requires, is not set. "
                "Set it for the workers, or give it a default."
            )
        elif value and variable.sensitive:
            attempt.secrets.mask([value])


def agent_environment(attempt: Attempt) -> dict[str, str]:
    # Without keys or Redis, the only way to a model is through us, where it is metered.
    return {
        name: value
        for name, value in {**os.environ, **_declared(attempt)}.items()
        if name not in KEY_VARIABLES and not name.startswith("AWP_")
    }


def phase_environment(attempt: Attempt) -> dict[str, str]:
    required = attempt.workflow.manifest.workflow.env.required
    sensitive = {variable.name for variable in required if variable.sensitive}
    return {
        name: value
        for name, value in agent_environment(attempt).items()
        if not (name in sensitive or _SECRET_NAME.search(name) or _URL_WITH_PASSWORD.search(value))
    }


def plain_environment(attempt: Attempt) -> dict[str, str]:
    declared = _declared(attempt)
    harmless = {name: value for name, value in phase_environment(attempt).items() if name in declared}
    return harmless | {name: os.environ[name] for name in _PLAIN_VARIABLES if name in os.environ}


def _declared(attempt: Attempt) -> dict[str, str]:
    declared = attempt.workflow.manifest.workflow.env
    names = [*declared.defaults, *(variable.name for variable in declared.required)]
    return declared.defaults | {
        name: value for name in names if (value := attempt.secrets.value(name)) is not None
    }
