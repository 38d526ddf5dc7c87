"""The sections of AWP's two YAML files, as frozen pydantic models with their types and defaults.

`manifest.py` is the root of workflow.awp.yaml, and `agent_file.py` the root of agent.awp.yaml. Every other
module holds one section or a few, and `section.py` holds their base class and the types of value they share.

A field's name is its YAML key, in the reference runtime's spelling; `dialects/` has moved other spellings
there already. So AWP's words stay in the fields: a `worker` here is a manager's delegate, not a Celery
process. A default is what applies when the key is not written. `model_fields_set` tells the two apart.

A model states only what a type can. Rules that span several keys are in `checks/`. Every key must either be
read by some code or be listed in `checks/inert_keys.py`, so that it warns; a test holds us to that. What an
editor shows beside a key is in `editor/meanings/`, under the name of the key's model.

Read `section.py` first, and then `manifest.py`.
"""
