"""What each key of the YAML files means. An editor shows these texts, and the manual's reference is made of them.

Each module has one table, `MEANINGS`, which gives the text of each key under the name of the model that has it.
The modules follow those of `models/`, and `../key_help.py` joins their tables.

A meaning is one to three full sentences of Markdown, for someone who is new here. It says what the code does
with the key, in which unit, and under what limit. It leaves out the type, the default and the other spellings,
since those are derived. It does say what happens without the key, where no default shows that.

The meaning of a key that has no effect says only what the key asks for. `checks/inert_keys.py` says what happens
instead. A model that is used in several places has one text for all of them.

After a change here, run `make reference`.
"""
