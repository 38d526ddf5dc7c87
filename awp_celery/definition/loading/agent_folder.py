"""Finding an agent's folder in a bundle, and the files its YAML names."""

import posixpath
from dataclasses import dataclass

from awp_celery.definition.files.bundle import Bundle

AGENT_FILE_NAMES = ("agent.awp.yaml", "agent.awp.yml")


@dataclass(frozen=True)
class AgentFolder:
    bundle: Bundle
    file: str  # the bundle path of agent.awp.yaml

    @classmethod
    def among(cls, bundle: Bundle, *folders: str) -> "AgentFolder | None":
        """The first of these that is an agent's folder, or its YAML file."""
        for folder in folders:
            named = [folder] if folder.endswith(AGENT_FILE_NAMES) else []
            if file := bundle.find(*named, *(f"{folder}/{name}" for name in AGENT_FILE_NAMES)):
                return cls(bundle, file)
        return None

    @property
    def path(self) -> str:
        return posixpath.dirname(self.file) or "."

    def find(self, *paths: str) -> str | None:
        """Published workflows write paths both from the agent's folder and from its `workflow/`."""
        bases = (f"{self.path}/workflow", self.path)
        return self.bundle.find(*(f"{base}/{path}" for path in paths if path for base in bases))

    def text(self, bundle_path: str | None) -> str:
        return self.bundle.text(bundle_path or "") or ""
