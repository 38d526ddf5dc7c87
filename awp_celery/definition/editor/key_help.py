"""What an editor shows beside a key, by the name of the model that has it. The texts are in `meanings/`."""

from awp_celery.definition.editor.meanings import (
    agent_file,
    capabilities,
    delegation,
    manifest,
    memory,
    observability,
    orchestration,
    security,
    suite,
)

KEY_HELP: dict[str, dict[str, str]] = {
    **agent_file.MEANINGS,
    **capabilities.MEANINGS,
    **delegation.MEANINGS,
    **manifest.MEANINGS,
    **memory.MEANINGS,
    **observability.MEANINGS,
    **orchestration.MEANINGS,
    **security.MEANINGS,
    **suite.MEANINGS,
}
