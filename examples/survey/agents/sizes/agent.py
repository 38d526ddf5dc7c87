import ast
from collections import Counter

from sources import modules


class Agent:
    def run(self, task: str, state: dict) -> dict:
        parsed, lines, lengths = 0, 0, Counter()
        for path, text, tree in modules(state["finder"]["root"]):
            parsed += 1
            lines += len(text.splitlines())
            for node in ast.walk(tree):
                if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                    lengths[f"{path}:{node.lineno} {node.name}"] = node.end_lineno - node.lineno + 1
        result = {"lines": lines, "longest_functions": dict(lengths.most_common(3))}
        return {"sizes": {**result, "confidence": parsed / state["finder"]["files"]}}
