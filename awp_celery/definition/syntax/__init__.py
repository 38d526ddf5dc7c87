"""From the text of one file to values that know their lines, and the report in which problems collect.

`yaml_reader.py` builds a document out of the maps and lists of `document.py`. These act as dicts and lists,
but remember the line of each entry and how the author spelt its key. So a check that runs much later, on
the models, can still point at the right line. `templates.py` fills a manifest's placeholders in that
document. `json_reader.py` reads schema files, and `python_source.py` parses code without running it.

A mistake in a file is not raised. It becomes a `Problem` (`problems.py`) under a name from `rule_names.py`,
and joins the `Report` (`report.py`), so that one reading lists every mistake. Only a size limit, or too
many errors, ends the reading early. `yaml_errors.py` puts the parser's errors into an author's words.

Read `report.py` first: every check speaks through its `Source` and `Place`.
"""
