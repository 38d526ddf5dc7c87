awp: "1.0.0"
workflow:
  name: refund
  version: "1.0.0"
  description: An agent settles a complaint. Any refund waits for a person, at no cost, for up to three days.

orchestration:
  graph:
    - {id: clerk, agent: clerk}

security:
  approval:
    tools: [billing.refund]
    timeout: 3d
