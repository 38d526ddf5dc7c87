# yaml-language-server: $schema=workflow.schema.json
awp: "1.0.0"
workflow:
  name: "{{NAME}}"
  version: "0.1.0"
  description: A manager splits the task among workers and joins their results.

orchestration:
  engine: delegation_loop
  delegation_loop:
    # Workers need no files: the manager writes their instructions as it goes.
    manager: agents/manager
    budget:
      max_loops: 6
      max_total_workers: 8
      max_total_tokens: 200000
      max_wall_time: 900
      max_depth: 0  # no submanagers
