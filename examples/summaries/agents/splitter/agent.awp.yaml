awp_agent: "1.0.0"
identity:
  id: splitter
  role: reader
  description: Lists the input files with their text.
output:
  contract:
    documents: {type: array, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
