# yaml-language-server: $schema=workflow.schema.json
awp: "1.0.0"
workflow:
  name: "{{NAME}}"
  version: "0.1.0"
  description: One agent drafts an answer, and another edits it.

orchestration:
  engine: dag
  # Each node is a folder under agents/, and sees the results before it.
  graph:
    - id: writer
      agent: writer
    - id: editor
      agent: editor
      depends_on:
        - {agent: writer, condition: success}
  # The caps that are not written here have their defaults, such as $5 and 600 s.
  run_budget:
    max_total_tokens: 50000
