"""Brings the two dialects of AWP's files to the one spelling that the models read.

The specification and the reference runtime name many keys differently, and published workflows add short
forms of their own. The models know only the reference runtime's key paths. So a document is respelt in
place before it is bound to them, and no code after that point asks which dialect a file was in.

A key that is moved keeps its line and the name that its author gave it, so a later error quotes the file as
it was written. Two spellings of one key that disagree are an error. A value of the wrong shape is mostly
left as it is, for binding to report.

    respelling.py   the edits: move a key, read one value as a list, read a bare name as a map
    manifest.py     the spellings of workflow.awp.yaml
    agent.py        the spellings of agent.awp.yaml
    shared.py       those of the sections that both files have

A plain renaming is one row in a table of moves, from which the editor's schemas learn it too.
Read `respelling.py` first.
"""
