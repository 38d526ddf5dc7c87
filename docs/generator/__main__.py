"""Writes each generated page that has changed."""

from docs.generator.catalogue import REFERENCE, generated_pages

REFERENCE.mkdir(exist_ok=True)
for path, text in generated_pages().items():
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.write_text(text, encoding="utf-8")
        print(f"Wrote docs/reference/{path.name}")
