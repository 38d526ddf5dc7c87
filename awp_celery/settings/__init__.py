"""The operator's settings: AWP_* environment variables, over the YAML file that AWP_CONFIG names.

Read `top_level.py` first. The rest of the code imports what it needs from here, and not from these files:

    top_level.py     every setting, with its default and its meaning
    sections.py      the settings that have keys of their own, such as an endpoint or the webhook
    value_types.py   how a list or a path is read from text
    loading.py       reads the variables and the file, and says what is wrong with them

The string below each field is its entry in the manual. After changing one, run `make reference`, which writes
docs/reference/settings.md and config/awp-celery.yaml.
"""

from awp_celery.settings.loading import load_settings
from awp_celery.settings.sections import Endpoint, McpServer, ModelOverride, S3Access, Webhook
from awp_celery.settings.top_level import OTHER_VARIABLES, Settings
from awp_celery.settings.value_types import expand_home

__all__ = [
    "OTHER_VARIABLES",
    "Endpoint",
    "McpServer",
    "ModelOverride",
    "S3Access",
    "Settings",
    "Webhook",
    "expand_home",
    "load_settings",
]
