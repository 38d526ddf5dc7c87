"""From a bundle to a `Workflow`: reads each file, has it checked, and joins the results.

`load.py` drives it. The manifest is parsed, its templates are filled, its keys are respelt, and it is bound
to the models (`binding.py`) and checked. `channels.py` then reads the schemas that its channels name.
`agent_reader.py` finds the folder of each agent that it names (`files/agent_folder.py`), and `agents.py` reads
that agent with its prompts, its skills (`skills.py`), the schema of its result (`output_schema.py`) and the
private fields in that schema (`marks.py`). Subworkflows are read in the same way, and last `guards.py`
lists the guards, for the checks that need to know a worker's tools or a run's state.

Reading goes on after an error, with a default or a blank in place of what was wrong, so that one reading finds
every mistake. A `Workflow` is therefore sound only if its report holds no error, and `load_workflow` gives
out no other. Each agent folder and each subworkflow is read once, however many nodes use it.

`parts.py` serves a run: it narrows a loaded workflow to the part that a child run carries out.

Read `load.py` first, from `_read_workflow`.
"""
