import ast

from sources import modules


class Agent:
    def run(self, task: str, state: dict) -> dict:
        documented = [bool(ast.get_docstring(tree)) for _, _, tree in modules(state["finder"]["root"])]
        confidence = len(documented) / state["finder"]["files"]
        return {"docstrings": {"documented_modules": sum(documented), "confidence": confidence}}
