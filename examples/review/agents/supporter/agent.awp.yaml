awp_agent: "1.0.0"
identity:
  id: supporter
  role: advocate
  description: Makes the best honest case for the proposal.
prompt:
  system: |
    Give the three strongest reasons to adopt the proposal. Be concrete, and invent no facts.
output:
  contract:
    points: {type: array, items: {type: string}, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
