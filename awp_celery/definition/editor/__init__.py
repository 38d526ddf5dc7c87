"""JSON Schemas of workflow.awp.yaml, agent.awp.yaml and suites, with which an editor completes and explains keys.

The schemas are derived, so that they keep up with what is really read. `schemas.py` starts from the schema
that pydantic makes of the models, adds each other spelling from the tables in `dialects/`, and notes the
keys that `checks/inert_keys.py` lists as having no effect. A short form that a dialect handles in code, and
not in a table, has to be added there by hand.

The text that an editor shows beside a key comes from `meanings/`, by way of `key_help.py`. The models'
docstrings are for those who read the code, and are left out. The manual's reference of keys is made from these
same schemas.

The schemas are only an aid: no run uses them, and `validate` is the judge. Read `schemas.py` first.
"""
