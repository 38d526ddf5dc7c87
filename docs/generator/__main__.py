"""Writes each generated file that has changed."""

from docs.generator.catalogue import REFERENCE, generated_files

REFERENCE.mkdir(exist_ok=True)
for path, text in generated_files().items():
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.write_text(text, encoding="utf-8")
        print(f"Wrote {path.name}")
