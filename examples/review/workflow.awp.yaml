awp: "1.0.0"
workflow:
  name: review
  version: "1.0.0"
  description: Two agents argue for and against a proposal, side by side, and an editor gives the verdict.

orchestration:
  graph:
    - {id: supporter, agent: supporter}
    - {id: sceptic, agent: sceptic}
    - id: editor
      agent: editor
      depends_on:
        - {agent: supporter, condition: success}
        - {agent: sceptic, condition: success}
  run_budget:
    max_total_tokens: 40000
    enabled_limits: [max_total_tokens]
