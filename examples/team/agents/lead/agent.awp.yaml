awp_agent: "1.0.0"
identity:
  id: lead
  role: lead
  description: Drives the researchers. It is plain Python, and calls no model itself.
runtime:
  role: driver
output:
  contract:
    findings: {type: object, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
