name: explain
description: Short explanations for a newcomer, each in a file.

# With six tasks or more, every second one is kept from the model that proposes a new prompt.
tasks:
  - name: tides
    task: Explain in output/tides.md why there are two tides a day.
    budget: &small {max_loops: 6, max_total_workers: 6, max_total_tokens: 100000}
  - name: frost
    task: Explain in output/frost.md why frost forms on clear nights.
    budget: *small
  - name: rust
    task: Explain in output/rust.md why salt makes iron rust faster.
    budget: *small
  - name: bread
    task: Explain in output/bread.md why bread rises.
    budget: *small
  - name: thunder
    task: Explain in output/thunder.md why thunder rumbles.
    budget: *small
  # This one runs a workflow of its own, which also has an evaluation.
  - name: sky
    task: Why is the sky blue?
    workflow: research
    weights: {eval: 0.2, critique: 0.5}
