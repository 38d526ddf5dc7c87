awp_agent: "1.0.0"
identity:
  id: sizes
  role: analyst
  description: Counts lines and finds the longest functions.
output:
  contract:
    lines: {type: integer, required: true}
    longest_functions: {type: object, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
