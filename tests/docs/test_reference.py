"""The generated pages of the reference say what the code says today."""

from docs.generator.catalogue import NOTICE, REFERENCE, generated_pages


def test_each_committed_page_is_what_the_generator_writes():
    generated = generated_pages()
    on_disk = {path: path.read_text(encoding="utf-8") for path in REFERENCE.glob("*.md")}

    outdated = [path.name for path, text in generated.items() if on_disk.get(path) != text]
    left_over = [path.name for path, text in on_disk.items() if NOTICE in text and path not in generated]

    assert not outdated, f"Out of date in docs/reference/: {outdated}. Run `make reference` and commit them."
    assert not left_over, f"No longer generated in docs/reference/: {left_over}. Delete them."
