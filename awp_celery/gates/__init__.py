"""The gates: pure checks of a manager's answer, and of the files that its run has made.

A gate is a function from a `Case` to a `Finding`. Read `case.py` first for those two, and then `chain.py`, which
applies the gates in order until one does not pass. The order, and each gate's traits, are the table in
`runlog/gates.py`. A new gate is a function in this package and a row in that table.

- `l0` has quick checks of each deliverable, and runs the workflow's own checks.
- `outputs` asks whether the work is there, and `placeholders` whether any of it was left unwritten.
- `contents` reads deliverables as data, and `structure` reads them as documents.
- `syntax` has the parsers, and `markers` tells a placeholder from a mention of one.
- `formats`, `prose` and `repetition` are helpers that take bytes or text.

A gate rejects only for a fault that is certain and in a deliverable. `case.judged` makes any other a note.

A model wrote what the gates read, so each pattern must take linear time on any text. A gate that raises passes, and
its record says that it was skipped: a fault of ours must not refuse honest work.

Nothing here does I/O, and files are read through `Case.read`. `steps/delegation/gates.py` builds the case and runs
the smoke test. When there are files to parse, `usercode/gates_job.py` gives each gate a subprocess with limits.
"""
