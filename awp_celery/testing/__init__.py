"""A scripted model server for testing workflows without a provider.

It speaks the OpenAI and Anthropic formats over real HTTP on loopback, and records what it billed.
"""

from awp_celery.testing._script import Answer, Call, Disconnect, Drip, Failure
from awp_celery.testing._server import ScriptedModel

__all__ = ["Answer", "Call", "Disconnect", "Drip", "Failure", "ScriptedModel"]
