awp_agent: "1.0.0"
identity:
  id: imports
  role: analyst
  description: Counts which other packages are imported.
output:
  contract:
    most_imported: {type: object, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
