"""Finds an agent's folder in a bundle, and the files that its YAML names."""

import posixpath
from dataclasses import dataclass

from awp_celery.definition.files.bundle import Bundle

AGENT_FILE_NAMES = ("agent.awp.yaml", "agent.awp.yml")


def agent_folder_names(bundle: Bundle) -> set[str]:
    """The names of the folders in `agents/` that hold an agent file, whether or not a node uses them."""
    files = (path for path in bundle.under("agents") if path.endswith(AGENT_FILE_NAMES))
    return {path.split("/")[1] for path in files}


@dataclass(frozen=True)
class AgentFolder:
    bundle: Bundle
    file: str  # the bundle path of agent.awp.yaml

    @classmethod
    def among(cls, bundle: Bundle, *folders: str) -> "AgentFolder | None":
        """The first of these paths that leads to an agent. Each may be its folder or its YAML file."""
        for folder in folders:
            candidates = [f"{folder}/{name}" for name in AGENT_FILE_NAMES]
            if folder.endswith(AGENT_FILE_NAMES):
                candidates.insert(0, folder)
            if file := bundle.find(*candidates):
                return cls(bundle, file)
        return None

    @property
    def path(self) -> str:
        return posixpath.dirname(self.file) or "."

    def find(self, *paths: str) -> str | None:
        """The bundle path of the first of these files that the agent has. Empty paths are skipped.

        Published workflows write paths both from the agent's `workflow/` and from its folder, so both are tried.
        """
        candidates = []
        for path in filter(None, paths):
            candidates += [f"{self.path}/workflow/{path}", f"{self.path}/{path}"]
        return self.bundle.find(*candidates)

    def text(self, bundle_path: str | None) -> str:
        """The text of a file that `find` gave, or "" if it found none."""
        return self.bundle.text(bundle_path or "") or ""
