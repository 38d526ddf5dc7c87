awp_agent: "1.0.0"
identity:
  id: report
  role: writer
  description: Joins the three analyses into a few sentences.
output:
  contract:
    summary: {type: array, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
