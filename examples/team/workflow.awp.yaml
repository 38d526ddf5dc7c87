awp: "1.0.0"
workflow:
  name: team
  version: "1.0.0"
  description: A driver spawns three researchers, reacts to each as it settles, and has an analyst look into weak work.

orchestration:
  graph:
    - {id: lead, agent: lead}
  run_budget:
    max_total_tokens: 200000
    enabled_limits: [max_total_tokens]
