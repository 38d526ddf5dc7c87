from importlib.util import find_spec
from pathlib import Path


class Agent:
    def run(self, task: str, state: dict) -> dict:
        root = Path(task)
        if not root.is_absolute():
            package = find_spec(task) if task.isidentifier() else None
            if not package or not package.submodule_search_locations:
                raise ValueError(f"{task!r} is neither an installed package nor a folder's full path")
            root = Path(package.submodule_search_locations[0])
        files = sum(1 for _ in root.rglob("*.py"))
        if not files:
            raise ValueError(f"{root} holds no Python files")
        return {"finder": {"root": str(root), "files": files, "confidence": 1.0}}
