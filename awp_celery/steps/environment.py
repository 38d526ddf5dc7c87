"""The environment variables that a workflow's own code gets.

There are three sets. From the widest to the narrowest, they are `agent_environment`, `phase_environment` and
`plain_environment`. None has a provider's key or one of our settings.
"""

import os
import re
from collections.abc import Mapping

from awp_celery.llm.routing import key_variables
from awp_celery.steps.attempt import Attempt
from awp_celery.tools.secret_names import looks_secret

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
        elif variable.sensitive:
            # An agent that reads files can find the default in the manifest, even where another value is set.
            attempt.secrets.mask(filter(None, [value, declared.defaults.get(variable.name)]))


def agent_environment(attempt: Attempt) -> dict[str, str]:
    """The variables of an agent.py or a reducer: the worker's own, and those that `workflow.env` declares.

    Providers' keys and our settings are left out. Without keys or Redis, the only way to a model is through the
    worker, where it is metered.
    """
    variables = {**os.environ, **_declared(attempt)}
    keys = key_variables(attempt.settings)
    return {
        name: value for name, value in variables.items() if name not in keys and not name.startswith("AWP_")
    }


def phase_environment(attempt: Attempt) -> dict[str, str]:
    """The variables of a phase: those of an agent.py, less any that is marked sensitive or looks like a secret."""
    required = attempt.workflow.manifest.workflow.env.required
    sensitive = {variable.name for variable in required if variable.sensitive}
    variables = {}
    for name, value in agent_environment(attempt).items():
        if name not in sensitive and not _looks_secret(name, value):
            variables[name] = value
    return variables


def plain_environment(attempt: Attempt) -> dict[str, str]:
    """The variables of a tool, the gates or an executor: what any program needs, and what is declared and no secret."""
    declared = _declared(attempt)
    harmless = {name: value for name, value in phase_environment(attempt).items() if name in declared}
    needed = {name: os.environ[name] for name in _PLAIN_VARIABLES if name in os.environ}
    return harmless | needed


def declared_names(attempt: Attempt, env: Mapping[str, str]) -> list[str]:
    """The variables of an environment that the workflow itself has asked for."""
    return [name for name in _declared(attempt) if name in env]


def _looks_secret(name: str, value: str) -> bool:
    """This is wider than what is masked, since leaving a variable out changes no data."""
    return bool(_SECRET_NAME.search(name) or _URL_WITH_PASSWORD.search(value)) or looks_secret(name, value)


def _declared(attempt: Attempt) -> dict[str, str]:
    """The variables that `workflow.env` names, each with this worker's value or else its default."""
    declared = attempt.workflow.manifest.workflow.env
    required_names = [variable.name for variable in declared.required]
    variables = dict(declared.defaults)
    for name in [*declared.defaults, *required_names]:
        value = attempt.secrets.value(name)
        if value is not None:
            variables[name] = value
    return variables
