class Agent:
    def run(self, task: str, state: dict) -> dict:
        sizes, imports, docstrings = parts = state["sizes"], state["imports"], state["docstrings"]
        summary = [
            f"{task} has {state['finder']['files']} files and {sizes['lines']:,} lines.",
            f"{docstrings['documented_modules']} of the files have a docstring.",
            f"It leans most on: {', '.join(imports['most_imported']) or 'nothing else'}.",
            f"Its longest function is {next(iter(sizes['longest_functions']), 'none')}.",
        ]
        return {"report": {"summary": summary, "confidence": min(part["confidence"] for part in parts)}}
