awp_agent: "1.0.0"
identity:
  id: summariser
  role: summariser
  description: Gives the points of one document.
prompt:
  system: |
    List the points in the document that bear on the task, one short sentence each.
output:
  contract:
    points: {type: array, items: {type: string}, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
