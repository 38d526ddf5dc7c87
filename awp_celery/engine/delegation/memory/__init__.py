"""What a loop's rounds leave behind for its later turns, for the manager above it, and for later runs.

Read `shared_memory.py` first. The loop calls it after each round, before each turn and at its end, and it uses the
other files:

- `board`: the board is where delegates post for each other. The engine adds a post for each result, and shows the
  manager what is new. Each run has its own board.
- `digests`: a digest sums up the rounds so far. Any run of the tree can read one by its SHA.
- `stored_skills`: a skill that is written during the run is kept under a name, which later envelopes may give.
- `curation`: when a root loop ends, its lasting facts and its failures are kept for the workflow's later runs.

No model is asked for any of this. Posts, digests and skills are events in the log, which the store indexes. The engine
cannot read the store, so it knows what other runs have left by name only. `steps/delegation/recall.py` looks that up
when a step builds its prompt.
"""
