"""Writes the pages of docs/reference/ that are made from the code. Run it with `make reference`.

Each kind of page has a module with a function `pages()`, which returns the Markdown of each page by its file
name. `catalogue.py` lists those functions, and puts the notice that a page is generated at its top. `markdown.py`
has the pieces of Markdown that the modules share.

A module states no fact of its own beyond the introduction of its page. Each meaning stands once, in the
package's source, so that is where a wrong sentence is mended.

`config/awp-celery.yaml` is written here too, from the same meanings as the page of settings.

The pages are committed, so that they can be read on a Git host as well as on the site. They must therefore
be the same on every machine. `tests/docs/test_reference.py` fails when one is out of date.

This package is not installed with `awp_celery`. Read `catalogue.py` first.
"""
