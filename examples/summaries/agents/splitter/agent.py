from pathlib import Path


class Agent:
    def run(self, task: str, state: dict) -> dict:
        paths = sorted(path for path in Path("workspace/inputs").rglob("*") if path.is_file())
        if not paths:
            raise ValueError("give some text files with --input")
        documents = [{"name": path.name, "text": path.read_text(errors="replace")} for path in paths]
        return {"splitter": {"documents": documents, "confidence": 1.0}}
