import ast
from collections import Counter
from pathlib import Path

from sources import modules


class Agent:
    def run(self, task: str, state: dict) -> dict:
        root = state["finder"]["root"]
        parsed, importers = 0, Counter()
        for _, _, tree in modules(root):
            parsed += 1
            importers.update(sorted(imported_by(tree) - {Path(root).name}))
        confidence = parsed / state["finder"]["files"]
        return {"imports": {"most_imported": dict(importers.most_common(5)), "confidence": confidence}}


def imported_by(tree: ast.Module) -> set[str]:
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return {name.partition(".")[0] for name in names}
