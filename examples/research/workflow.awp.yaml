awp: "1.0.0"
workflow:
  name: research
  version: "1.0.0"
  description: A manager splits a question among workers, in as many rounds as it needs and the budget allows.

orchestration:
  engine: delegation_loop
  delegation_loop:
    manager: agents/manager
    budget:
      max_loops: 4
      max_total_workers: 8
      max_total_tokens: 100000
      max_wall_time: 600
